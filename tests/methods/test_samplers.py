import jax
import numpy as np
import pytest

import jaxcredit as jc
from tests.books import EAD, RHO, assert_close, assert_covers, lumpy
from tests.truth import enumerate_law

METHOD = jc.MonteCarlo(samples=200_000)


@pytest.mark.parametrize("changes", [{}, {"ead": np.arange(1.0, 9), "lgd": 0.1}])
def test_every_measure_matches_enumeration(changes):
    book = lumpy(**changes)
    law = enumerate_law(book)
    atom = law.var(0.95)
    assert_covers(jc.value_at_risk(book, 0.95, method=METHOD), atom, rtol=0.05)
    assert_covers(jc.expected_shortfall(book, 0.95, method=METHOD), law.es(0.95), rtol=0.01)
    assert_covers(
        jc.es_contributions(book, 0.95, method=METHOD), law.es_contributions(0.95), rtol=0.01
    )
    assert_covers(jc.std_contributions(book, method=METHOD), law.std_contributions(), rtol=0.01)
    assert_covers(jc.var_contributions(book, loss=atom, method=METHOD), law.contributions_at(atom))
    for inclusive in (False, True):
        settings = {"inclusive": inclusive, "method": METHOD}
        shares = law.tail_contributions(atom, inclusive)
        assert_covers(
            jc.tail_probability(book, atom, **settings), law.tail(atom, inclusive), rtol=0.02
        )
        assert_covers(jc.tail_mean(book, atom, **settings), shares.sum(), rtol=0.01)
        assert_covers(jc.es_contributions(book, loss=atom, **settings), shares, rtol=0.01)


def test_errors_match_the_spread_between_keys():
    book, method = lumpy(), jc.MonteCarlo(20_000)
    # Contributions jump as the quantile hops between atoms, which a linear error only roughly sees.
    for measure, factor in ((jc.expected_shortfall, 1.4), (jc.es_contributions, 2)):
        runs = [measure(book, 0.99, method=method, key=jax.random.key(k)) for k in range(40)]
        spread = np.std([run.value for run in runs], axis=0, ddof=1)
        quotient = np.mean([run.error for run in runs], axis=0) / spread
        assert np.all((quotient > 1 / factor) & (quotient < factor)), quotient


def test_exactly_the_requested_scenarios_are_used():
    found = jc.tail_probability(lumpy(), 1.0, method=jc.MonteCarlo(1237))
    assert found.method == "MonteCarlo: 1,237 scenarios"
    assert float(found.value * 1237) == pytest.approx(round(float(found.value * 1237)), abs=1e-9)


def test_the_quantile_is_the_order_statistic():
    book, method = lumpy(), jc.MonteCarlo(10_000)
    for level in (0.9, 0.99, 0.997):
        var = jc.value_at_risk(book, level, method=method).value
        above, reached = (
            jc.tail_probability(book, var, inclusive=inclusive, method=method).value
            for inclusive in (False, True)
        )
        assert round(float(above) * 1e4) <= round((1 - level) * 1e4) < round(float(reached) * 1e4)


def test_a_thin_tail_warns():
    with pytest.warns(jc.AccuracyWarning, match="too few scenarios"):
        assert not jc.expected_shortfall(lumpy(), 0.9999, method=jc.MonteCarlo(10_000)).ok
    with pytest.warns(jc.AccuracyWarning, match="too few scenarios"):
        unseen = jc.tail_probability(lumpy(), 60.0, method=jc.MonteCarlo(1000))
    assert (unseen.value, unseen.error) == (0, 0.001)


@pytest.mark.slow
def test_grad_outside_jit_and_vmap():
    book, scales = lumpy(), np.array([1.0, 2.0])

    @jax.jit
    def shortfall(ead, scale):
        return jc.expected_shortfall(
            book.replace(ead=ead, pd=scale * book.pd), 0.99, method=METHOD
        ).value

    slope = jax.grad(lambda ead: jax.vmap(shortfall, (None, 0))(ead, scales).sum())(book.ead)
    shares = [jc.es_contributions(lumpy(pd=s * book.pd), 0.99, method=METHOD).value for s in scales]
    assert_close(book.ead * slope, sum(shares), rtol=1e-9)


@pytest.mark.slow
def test_euler_under_jit():
    book = lumpy()

    def var(ead):
        return jc.value_at_risk(book.replace(ead=ead), 0.99, method=METHOD).value

    value, slope = jax.jit(jax.value_and_grad(var))(book.ead)
    shares = jc.var_contributions(book, 0.99, method=METHOD).value
    assert_close(book.ead * slope, shares, rtol=1e-9)
    assert_close(shares.sum(), value, rtol=1e-12)


WEIGHTED = [
    jc.TwoStep(20_000),
    jc.GeometricShortcut(20_000),
    *(
        pytest.param(method, marks=pytest.mark.slow)
        for method in (
            jc.Direct(),
            jc.TwoStep(twist=False, objective="normal"),
            jc.TwoStep(shift=False, stratify=False),
            jc.GeometricShortcut(shift=False, stratify=False),
        )
    ),
]


@pytest.mark.parametrize("method", WEIGHTED)
def test_weighted_samplers_match_enumeration(method):
    # With no shift, Direct's weights degenerate unless the correlation is weak.
    book, settings = (
        lumpy(rho=RHO / (5 if isinstance(method, jc.Direct) else 1)),
        {"method": method},
    )
    law = enumerate_law(book)
    atom = law.var(0.98)
    for found, exact in [
        (jc.value_at_risk(book, 0.98, **settings), atom),
        (jc.value_at_risk(book, 0.7, **settings), 0.0),
        (jc.es_contributions(book, 0.98, **settings), law.es_contributions(0.98)),
        (jc.es_contributions(book, 0.7, **settings), law.es_contributions(0.7)),
        (
            jc.es_contributions(book, loss=atom, inclusive=True, **settings),
            law.tail_contributions(atom, True),
        ),
        (jc.var_contributions(book, loss=atom, **settings), law.contributions_at(atom)),
        (jc.tail_probability(book, 0.0, **settings), law.tail(0)),
        (jc.tranche_loss(book, 5.0, 15.0, **settings), law.stop_loss(5) - law.stop_loss(15)),
        (jc.standard_deviation(book, **settings), law.std_contributions().sum()),
    ]:
        assert_covers(found, exact, rtol=0.03)


def test_the_error_of_a_tail_mean_is_eq_5_4_on_the_scenarios():
    book, method = lumpy(), jc.GeometricShortcut(2000)
    found = jc.tail_mean(book, 12.0, method=method)
    sample = jc.sample_scenarios(book, loss=12.0, method=method)
    assert f"{len(sample):,} scenarios on 2,000 factor draws" in found.method
    assert sample.factors.shape == (2000, 1) and sample.factors.mean() < -0.5
    beyond = sample.weights * (sample.losses > 12)
    tails, sums = (np.bincount(sample.batch, x) for x in (beyond, beyond * sample.losses))
    mean, sets = sums.sum() / tails.sum(), len(tails)
    error = np.linalg.norm(sums - mean * tails) / tails.sum() * (sets / (sets - 1)) ** 0.5
    assert_close([found.value, found.error], [mean, error], rtol=1e-6)
    by_draw = np.bincount(sample.draw, beyond)
    assert found.effective_samples == pytest.approx(by_draw.sum() ** 2 / np.sum(by_draw**2))


def test_a_sure_default_in_the_tail_has_no_error():
    book = lumpy(ead=np.append(1000.0, EAD[1:]))
    found = jc.es_contributions(book, loss=200.0, method=METHOD)
    assert found.value[0] == pytest.approx(450, rel=1e-4) and found.error[0] < 0.01


def test_pds_of_1e_8_under_a_twist():
    book = lumpy(pd=1e-8)
    found = jc.tail_probability(book, 10.0, method=jc.TwoStep(20_000))
    assert_covers(found, enumerate_law(book).tail(10), rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("df", [1.0, 2.0, 2.1, 8.0])
def test_the_gamma_scale_for_any_degrees_of_freedom(df):
    book = lumpy()
    found = jc.expected_shortfall(book, 0.9995, model=jc.StudentT(df), method=jc.TwoStep(20_000))
    assert_covers(found, enumerate_law(book, df).es(0.9995), rtol=0.005)
    assert found.effective_samples > 2000


def test_degenerate_weights_warn():
    with pytest.warns(jc.AccuracyWarning, match="carry most of the weight"):
        found = jc.expected_shortfall(lumpy(rho=0.7), 0.9999, method=jc.Direct(5000))
    assert found.status == jc.Status.WEIGHTS_DEGENERATE and found.effective_samples < 50


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jc.TwoStep(objective="mode"), "objective is 'mode'"),
        (lambda: jc.GeometricShortcut(0), "samples is 0"),
        (lambda: jc.sample_scenarios(lumpy(), method=jc.Auto()), "give a sampler"),
        (lambda: jc.sample_scenarios(lumpy(), method=jc.TwoStep()), "either level or loss"),
        (lambda: jax.jit(lambda: jc.bisect_quantile(lumpy(), 0.9))(), "outside jit"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_key_of_another_generator_serves():
    settings = {"method": jc.MonteCarlo(20_000), "key": jax.random.key(1, impl="rbg")}
    found, sample = jc.stop_loss(lumpy(), 5.0, **settings), jc.sample_scenarios(lumpy(), **settings)
    assert_covers(found, enumerate_law(lumpy()).stop_loss(5.0))
    assert sample.weights @ np.maximum(sample.losses - 5, 0) == pytest.approx(found.value)
