"""Random LGDs against convolution, mpmath and the references for Huang (2009), chapter 4."""

import itertools

import jax
import mpmath
import numpy as np
import pytest
from scipy import special

import jaxcredit as jc
from experiments.models.random_lgd.cases import KNOWN, LEVELS, case
from jaxcredit.numerics.beta import tilted_moments
from tests.books import assert_close, assert_covers, lumpy
from tests.lgd_truth import Curve

SLOW = pytest.mark.slow
BETA = jc.BetaLGD(3.0, -0.4)


def five_pools(**changes):
    """In the shape of the thesis's book, so that programs are shared."""
    numbers = {
        "ead": [1.0, 2.3, 4.1, 6.7, 9.9],
        "pd": [0.05, 0.03, 0.02, 0.02, 0.01],
        "lgd": [0.3, 0.7, 0.45, 0.55, 0.4],
    }
    return jc.Portfolio(**numbers | {"rho": [0.1, 0.2, 0.15, 0.05, 0.12], "count": 20} | changes)


def test_the_beta_moment_generating_function():
    shapes, arguments = (
        [0.05, 0.7, 1.35, 30, 200],
        [-2000, -700, -50, -1, 0, 1e-5, 3, 90, 750, 2000],
    )
    cases = np.array(list(itertools.product(shapes, shapes, arguments)))
    found = np.transpose(jax.jit(lambda *x: tilted_moments(*x, 4))(*cases.T))
    with mpmath.workdps(30):
        for (a, b, t), (log, *ratios) in zip(cases, found, strict=True):
            c = mpmath.mpf(a) + b
            whole, *rest = (
                mpmath.rf(a, k) / mpmath.rf(c, k) * mpmath.hyp1f1(mpmath.mpf(a) + k, c + k, t)
                for k in range(5)
            )
            assert abs(log - mpmath.log(whole)) < 1e-10
            assert ratios == pytest.approx([float(x / whole) for x in rest], rel=1e-10, abs=0)


def test_its_slopes_in_the_shapes():
    point = 1.35, 1.65, -50.0
    found = jax.grad(lambda *x: tilted_moments(*x, 1)[0], (0, 1, 2))(*point)
    for slope, order in zip(found, np.eye(3, dtype=int).tolist(), strict=True):
        exact = mpmath.diff(lambda a, b, t: mpmath.log(mpmath.hyp1f1(a, a + b, t)), point, order)
        assert slope == pytest.approx(float(exact), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "prefix"), [("glm", "t4.3.glm"), ("glmm", "t4.3.glmm"), ("homogeneous", "s4.5.3")]
)
def test_the_thesis_s_portfolios(name, prefix):
    book, model = case(name)
    book = jc.Portfolio(
        ead=np.resize(book.ead, 5),
        pd=book.pd[0],
        lgd=book.lgd[0],
        rho=book.loadings[0, 0] ** 2,
        count=20,
    )
    for level in LEVELS:
        known = KNOWN[f"huang.{prefix}.var{level}"]
        var = jc.value_at_risk(book, level, model=model)
        assert_covers(var, known["reference"], rtol=0.002, floor=3e-5)
        assert_covers(
            jc.expected_shortfall(book, level, model=model), known["es"], rtol=0.002, floor=3e-5
        )
        if name != "homogeneous":
            ratio = KNOWN[f"huang.s4.4.3.{name}.ratio{level}"]
            fixed = jc.value_at_risk(case("const")[0], level, method=jc.Exact()).value
            assert fixed == pytest.approx(KNOWN[f"huang.s4.4.3.const.var{level}"]["reference"])
            assert var.value / fixed == pytest.approx(ratio["reference"], rel=0.002)
    assert case("glm")[0].lgd[0] == pytest.approx(KNOWN["huang.s4.4.3.mean_lgd"]["reference"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcredit.AccuracyWarning")
@pytest.mark.parametrize(("name", "method"), [("na", jc.Normal()), ("sa", jc.Saddlepoint())])
def test_table_4_3(name, method):
    book, model = case("glm")
    found = jc.value_at_risk(book, LEVELS, model=model, method=method)
    known = [KNOWN[f"huang.t4.3.{name}{level}"]["reference"] for level in LEVELS]
    assert_close(found.value, known, atol=1e-3)
    assert found.ok == (name == "sa")


MODELS = {
    "jglm": jc.Gaussian(lgd=jc.BetaLGD(1.0, -0.4, dispersion_slope=0.3)),
    "t-cloglog": jc.StudentT(5, lgd=jc.BetaLGD(4.0, -0.3, link="cloglog")),
    "glmm-probit": jc.Gaussian(lgd=jc.BetaLGD(8.0, -0.2, link="probit", random_intercept=0.3)),
    "frye": jc.Gaussian(lgd=jc.FryeLGD(0.3, 0.2)),
    "pykhtin": jc.Gaussian(lgd=jc.PykhtinLGD(0.6, 0.3)),
    "probit": jc.Gaussian(lgd=jc.ProbitLGD(0.8, 0.2)),
    "logit": jc.Gaussian(lgd=jc.LogitLGD(1.5, 0.2)),
}
QUICK = {("jglm", "Auto"), ("t-cloglog", "MonteCarlo")}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_expected_loss_has_the_covariance(name):
    book, model = five_pools(), MODELS[name]
    found = jc.expected_loss(book, model=model).value
    assert found == pytest.approx(Curve(book, model, 400).mean, rel=1e-3)
    assert found > 1.05 * jc.expected_loss(book).value


@pytest.mark.parametrize(
    ("name", "method"),
    [
        pytest.param(
            name,
            method,
            marks=() if (name, type(method).__name__) in QUICK else SLOW,
            id=f"{name}-{type(method).__name__}",
        )
        for name, methods in {
            "jglm": (jc.Auto(), jc.GeometricShortcut(30_000)),
            "t-cloglog": (jc.Auto(), jc.MonteCarlo(200_000), jc.Saddlepoint()),
            "glmm-probit": (jc.TwoStep(30_000),),
            "frye": (jc.Auto(), jc.Saddlepoint()),
            "pykhtin": (jc.Saddlepoint(), jc.TwoStep(shift=False)),
            "probit": (jc.Auto(),),
            "logit": (jc.MonteCarlo(200_000),),
        }.items()
        for method in methods
    ],
)
def test_against_convolution(name, method):
    book, settings = five_pools(), {"model": MODELS[name], "method": method}
    law = Curve(book, MODELS[name], 400)
    floor = 0.005 if isinstance(method, jc.Saddlepoint) else 5e-4
    assert_covers(jc.value_at_risk(book, 0.99, **settings), law.var(0.99), rtol=0.02, floor=floor)
    assert_covers(
        jc.expected_shortfall(book, 0.99, **settings), law.es(0.99), rtol=0.02, floor=floor
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        (jc.Auto(), 0.01),
        (jc.Saddlepoint(), 0.01),
        (jc.TwoStep(100_000), 0.04),
    ],
)
@pytest.mark.parametrize("measure", ["es", "var"])
def test_derivatives(measure, method, tolerance):
    function = jc.expected_shortfall if measure == "es" else jc.value_at_risk
    inputs = five_pools(), jc.Gaussian(lgd=BETA)
    slopes = jax.grad(lambda b, m: function(b, 0.99, model=m, method=method).value, (0, 1))(*inputs)
    leaves, structure = jax.tree.flatten(inputs)
    for i, slope in enumerate(jax.tree.leaves(slopes)):
        step = 0.01 * leaves[i] * np.linspace(1, 2, np.size(slope)).reshape(np.shape(slope))
        high, low = (
            getattr(
                Curve(
                    *jax.tree.unflatten(
                        structure, [*leaves[:i], leaves[i] + move, *leaves[i + 1 :]]
                    ),
                    200,
                ),
                measure,
            )(0.99)
            for move in (step, -step)
        )
        assert np.sum(slope * step) == pytest.approx(
            (high - low) / 2, rel=tolerance, abs=0.05 * tolerance
        ), i


@SLOW
def test_single_names_and_the_smallest_thresholds():
    book, model = lumpy(), jc.Gaussian(lgd=jc.BetaLGD(1.5, -0.4))
    law = Curve(book, model, 140)
    for level in (0.9, 0.999):
        assert_covers(jc.value_at_risk(book, level, model=model), law.var(level), floor=1e-3)
    assert_covers(jc.standard_deviation(book, model=model), law.std, floor=1e-3)
    shares = jc.es_contributions(book, 0.99, model=model)
    simulated = jc.es_contributions(book, 0.99, model=model, method=jc.MonteCarlo(1_000_000))
    allowed = 5 * np.hypot(shares.error, simulated.error)
    assert np.all(abs(shares.value - simulated.value) < allowed)
    assert np.all(allowed < 0.05 * shares.value.sum())
    any_default = jc.tail_probability(book, 0.0, method=jc.Exact()).value
    assert_covers(jc.tail_probability(book, 0.0, model=model), any_default, floor=1e-4)
    assert jc.value_at_risk(book, 0.7, model=model).value == 0
    exact = np.log(law.mass @ np.exp(0.1 * law.loss)) / 0.1
    assert_covers(jc.shortfall_risk(book, jc.Exponential(0.1), 1.0, model=model), exact, floor=1e-3)


@SLOW
def test_a_table_by_sector_and_loadings_of_either_sign_agree():
    random = np.random.default_rng(0)
    ead, pd, sector = (
        random.lognormal(0, 0.7, 400),
        random.uniform(0.005, 0.05, 400),
        random.integers(0, 2, 400),
    )
    matrix = np.array([[1, 0.5], [0.5, 1]])
    book = jc.Portfolio(ead=ead, pd=pd, lgd=0.45, rho=0.2, sector=sector, correlation=matrix)
    turned = jc.Portfolio(
        ead=ead, pd=pd, lgd=0.45, loadings=-(0.2**0.5) * np.linalg.cholesky(matrix)[sector]
    )
    a, b = (jc.es_contributions(x, 0.999, model=jc.Gaussian(lgd=BETA)) for x in (book, turned))
    assert "tabulated" in a.method and "directly" in b.method
    assert_close(a.value, b.value, rtol=0.02)


def test_the_large_pool_is_eq_4_21():
    book, y = case("homogeneous")[0], special.ndtri(0.001)
    p = special.ndtr((special.ndtri(0.005) - 0.18**0.5 * y) / 0.82**0.5)
    found = jc.value_at_risk(book, 0.999, model=case("homogeneous")[1], method=jc.LargePool())
    assert found.value == pytest.approx(100 * p * special.expit(0.37 - 0.32 * y), rel=1e-6)


@pytest.mark.parametrize("slope", [0.0, -0.5])
def test_each_loan_keeps_its_mean_and_its_lgd_std(slope):
    book = jc.Portfolio(ead=1.0, pd=1.0, lgd=0.3, lgd_std=0.2, rho=0.2)
    sample = jc.sample_scenarios(book, model=jc.Gaussian(lgd=jc.BetaLGD(slope=slope)))
    assert (sample.losses.mean(), sample.losses.std()) == pytest.approx((0.3, 0.2), abs=0.003)
    assert np.corrcoef(sample.losses, sample.factors[:, 0])[0, 1] == pytest.approx(slope, abs=0.03)


@pytest.mark.parametrize(
    ("changes", "law", "method", "words"),
    [
        ({}, jc.BetaLGD, jc.Auto(), "no dispersion"),
        ({}, lambda: 0.45, jc.Auto(), "a fixed LGD goes in the book"),
        ({}, lambda: jc.BetaLGD(3, link="log"), jc.Auto(), "link is 'log'"),
        ({"lgd_std": 0.48}, jc.BetaLGD, jc.Auto(), "no beta law with that mean"),
        ({"lgd_std": 0.01}, lambda: jc.BetaLGD(slope=-1), jc.Auto(), "smaller than what the slope"),
        ({"lgd_std": 0.1}, lambda: jc.FryeLGD(0.2, 0.1), jc.Auto(), "would ignore"),
        ({}, lambda: BETA, jc.Exact(), "use Auto"),
        ({}, lambda: BETA, jc.Normal(jc.GenzMalik()), "use GaussLegendre or Sobol"),
    ],
)
def test_bad_input(changes, law, method, words):
    with pytest.raises(ValueError, match=words):
        jc.value_at_risk(five_pools(**changes), 0.99, model=jc.Gaussian(lgd=law()), method=method)
