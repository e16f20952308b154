import numpy as np
import pandas
import pytest
from scipy import special, stats

import jaxcredit as jc
from experiments.calibration import recovery
from experiments.models.random_lgd.cases import KNOWN, YEARS, forms, least_squares, synthetic_lgds

# Prater's measurements of gasoline yield: for each batch, the yield at each temperature.
GASOLINE = {
    1: {205: 0.122, 275: 0.223, 345: 0.347, 407: 0.457},
    2: {218: 0.08, 273: 0.131, 347: 0.266},
    3: {212: 0.074, 272: 0.182, 340: 0.304},
    4: {235: 0.069, 300: 0.152, 365: 0.26, 410: 0.336},
    5: {307: 0.144, 367: 0.268, 395: 0.349},
    6: {267: 0.1, 360: 0.248, 402: 0.317},
    7: {235: 0.028, 275: 0.064, 358: 0.161, 416: 0.278},
    8: {285: 0.05, 365: 0.176, 444: 0.321},
    9: {351: 0.14, 424: 0.232},
    10: {365: 0.085, 379: 0.147, 428: 0.18},
}
# The estimates and errors that the R package betareg 3.2-3 prints for yield ~ batch + temp.
BETAREG = [
    (-6.1595710, 0.1823247),
    (1.7277289, 0.1012294),
    (1.3225969, 0.1179020),
    (1.5723099, 0.1161045),
    (1.0597141, 0.1023598),
    (1.1337518, 0.1035232),
    (1.0401618, 0.1060365),
    (0.5436922, 0.1091275),
    (0.4959007, 0.1089257),
    (0.3857930, 0.1185933),
    (0.0109669, 0.0004126),
    (440.3, 110.0),
]
LGD, FACTOR, YEAR = synthetic_lgds(0)


@pytest.mark.parametrize(
    ("ddof", "field"), [(0, "reference"), (1, "with_variance_of_probit_pd_over_T_minus_1")]
)
def test_eq_4_18_and_table_4_1(ddof, field):
    vasicek, fits = jc.fit_vasicek(YEARS["pd"], ddof=ddof), least_squares(ddof)
    glm, jglm, glmm = (list(fit.parameters.values()) for fit in fits.values())
    names = "rho", "p", "a1", "a2", "phi_glm", "b1", "b2", "phi_glmm", "sigma_nu"
    for name, value in zip(
        names, [vasicek.rho, vasicek.pd, *glm, *jglm[2:], *glmm[2:]], strict=True
    ):
        assert value == pytest.approx(KNOWN[f"huang.ch4.{name}"][field], abs=1e-8)


def test_a_random_intercept_seen_without_noise_has_the_chi_square_interval():
    fit = least_squares()["GLMM"]
    squares = 24 * fit.parameters["random_intercept"] ** 2
    known = np.sqrt(squares / stats.chi2.ppf([0.95, 0.05], 22))
    assert fit.interval(0.9)["random_intercept"] == pytest.approx(known)


def test_the_fit_of_betareg():
    rows = [(batch, *point) for batch, points in GASOLINE.items() for point in points.items()]
    batch, temperature, share = np.transpose(rows)
    batch = pandas.Categorical(batch.astype(int), categories=[10, *range(1, 10)])
    fit, known = jc.fit_lgd(share, {"batch": batch, "temp": temperature}), np.array(BETAREG)
    assert list(fit.parameters)[1:-1] == [*(f"batch[{i}]" for i in range(1, 10)), "temp"]
    found = np.transpose([list(fit.parameters.values()), list(fit.errors.values())])
    np.testing.assert_allclose(found[:-1], known[:-1], atol=1e-7)
    np.testing.assert_allclose(found[-1], known[-1], atol=0.05)


def test_the_marginal_likelihood_its_tests_and_its_law():
    glm, jglm, glmm = (jc.fit_lgd(LGD, FACTOR, **more) for more in forms(FACTOR, YEAR).values())
    a, b, dispersion, sigma = glmm.parameters.values()
    z = np.linspace(-8, 8, 801)
    mean = special.expit(a + b * FACTOR + sigma * z[:, None])
    by_year = stats.beta.logpdf(LGD, mean * dispersion, (1 - mean) * dispersion) @ np.eye(24)[YEAR]
    exact = special.logsumexp(by_year, axis=0, b=0.02 * stats.norm.pdf(z)[:, None]).sum()
    assert glmm.log_likelihood == pytest.approx(exact, abs=1e-7)
    assert (glmm.aic, glmm.bic) == pytest.approx((8 - 2 * exact, 4 * np.log(1123) - 2 * exact))

    gain = 2 * (jglm.log_likelihood - glm.log_likelihood)
    assert jglm.likelihood_ratio_test(glm) == pytest.approx((gain, 1, stats.chi2.sf(gain, 1)))
    assert jglm.wald_test("dispersion:factor").statistic == pytest.approx(gain, rel=0.1)
    edge = glmm.likelihood_ratio_test(glm)
    assert edge.p_value == pytest.approx(stats.chi2.sf(edge.statistic, 1) / 2, abs=0)
    with pytest.raises(ValueError, match="left out"):
        glmm.likelihood_ratio_test(jglm)

    assert jc.Gaussian(lgd=glmm).lgd == jc.BetaLGD(dispersion, b, random_intercept=sigma)
    assert jglm.to_lgd().dispersion_slope == jglm.parameters["dispersion:factor"]
    assert glmm.mean_lgd() == pytest.approx(
        0.02 * stats.norm.pdf(z) @ special.expit(a + np.hypot(b, sigma) * z)
    )
    assert "GLMM" in glmm.summary() and f"{dispersion:.6g}" in glmm.summary()


@pytest.mark.parametrize(
    ("case", "runs"),
    [
        *((case, 40) for case in ("rates", "counts", "GLM", "JGLM", "quasi-likelihood")),
        *((case, 20) for case in ("rates-with-zeros", "grades", "categories", "masses")),
        *(
            pytest.param(case, runs, marks=pytest.mark.slow)
            for case, runs in (
                ("clustered-counts", 40),
                ("rho-by-grade", 40),
                ("GLMM", 12),
                ("GLMM-with-masses", 12),
            )
        ),
    ],
)
def test_parameters_are_recovered(case, runs):
    for covered, _, bias in recovery.coverage(case, runs).values():
        assert covered >= 0.75 and abs(bias) < 1.2


@pytest.mark.parametrize("method", ["likelihood", "quasi-likelihood", "least-squares"])
def test_lgds_at_and_beyond_the_ends(method):
    wild, tame = LGD.copy(), LGD.copy()
    wild[:4] = 0, 1, -0.2, 1.3
    tame[:4] = [0.005, 0.995] * 2 if method == "likelihood" else [0, 1] * 2
    settings = {"method": method, "groups": YEAR if method == "least-squares" else None}
    fit = jc.fit_lgd(wild, FACTOR, **settings)
    assert fit.parameters == pytest.approx(jc.fit_lgd(tame, FACTOR, **settings).parameters)
    assert fit.adjusted == (4 if method == "likelihood" else 2) and "were moved" in fit.summary()
    assert np.isfinite(fit.covariance).all() and fit.parameters["factor"] < -0.2


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jc.fit_lgd(100 * LGD), "45% is 0.45"),
        (lambda: jc.fit_lgd([0.2, np.nan, 0.4]), "index 1"),
        (lambda: jc.fit_lgd(LGD, {"a": FACTOR, "b": 2 * FACTOR + 1}), "'b' is constant, or a"),
        (lambda: jc.fit_lgd(LGD, FACTOR[:5]), "a vector of 1123"),
        (lambda: jc.fit_lgd(LGD, random_intercept=True), "give both or neither"),
        (lambda: jc.fit_lgd(LGD, LGD, groups=YEAR, method="least-squares"), "varies within"),
        (lambda: jc.Gaussian(lgd=jc.fit_lgd(LGD, {"gdp": FACTOR})), "name the common factor"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()
