import csv

import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxcredit as jc
from experiments.random_lgd import recovery
from experiments.random_lgd.cases import KNOWN, YEARS, forms, least_squares, synthetic_lgds
from tests.books import published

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


def test_the_fit_of_betareg():
    with published("betareg/GasolineYield.csv").open() as file:
        share, *_, temperature, batch = np.array(list(csv.reader(file))[1:], dtype=float).T
    with published("betareg/gasoline_coefficients.csv").open() as file:
        known = np.array([row[1:] for row in list(csv.reader(file))[1:]], dtype=float)
    fit = jc.fit_lgd(share, {f"batch{i}": batch == i for i in range(1, 10)} | {"temp": temperature})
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
    "form", [pytest.param(x, marks=[pytest.mark.slow] * (x == "GLMM")) for x in recovery.TRUTH]
)
def test_parameters_are_recovered(form):
    for covered, bias in recovery.coverage(form, 12 if form == "GLMM" else 40).values():
        assert covered >= 0.75 and abs(bias) < 1.2


def test_years_with_no_default():
    defaults, obligors = np.array([0, 3, 0, 1, 9, 0, 2, 0, 0, 4]), np.linspace(300, 750, 10)
    fit, z = jc.fit_vasicek(defaults=defaults, obligors=obligors), np.linspace(-9, 9, 1801)[:, None]

    def cost(x):
        p = special.ndtr((special.ndtri(x[0]) - x[1] ** 0.5 * z) / (1 - x[1]) ** 0.5)
        return -np.log(
            0.01 * (stats.binom.pmf(defaults, obligors, p) * stats.norm.pdf(z)).sum(0)
        ).sum()

    best = optimize.minimize(cost, [0.004, 0.15], method="Nelder-Mead", options={"xatol": 1e-8})
    assert (fit.pd, fit.rho, -fit.log_likelihood) == pytest.approx((*best.x, best.fun), rel=1e-4)
    assert np.argmin(fit.factors) == 4 and np.all(fit.factors[defaults == 0] > 0)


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
        (lambda: jc.fit_vasicek([0.01, 0.0, 0.02]), "year 2: .* give defaults and obligors"),
        (lambda: jc.fit_vasicek(defaults=[1, 2, 3]), "both defaults and obligors"),
        (lambda: jc.fit_vasicek(defaults=[0, 0, 0], obligors=50), "ever defaults"),
        (lambda: jc.fit_vasicek(defaults=[1, 2, 30], obligors=20), "year 3"),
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
