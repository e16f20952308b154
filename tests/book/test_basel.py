import jax
import numpy as np
import pandas
import pytest
from scipy import stats

import jaxcredit as jc
from tests.books import published

COLUMNS = {
    "corp_lgd45_s50": (0.45, "corporate", None),
    "corp_lgd45_s5": (0.45, "sme", 5),
    "mortgage_lgd45": (0.45, "mortgage", None),
    "mortgage_lgd25": (0.25, "mortgage", None),
    "other_retail_lgd45": (0.45, "other-retail", None),
    "other_retail_lgd85": (0.85, "other-retail", None),
    "qrre_lgd45": (0.45, "revolving", None),
    "qrre_lgd85": (0.85, "revolving", None),
}


@pytest.mark.parametrize("column", COLUMNS)
def test_the_risk_weights_of_annex_5(column):
    table = pandas.read_csv(published("basel/annex5_risk_weights_pct.csv"))
    lgd, asset_class, sales = COLUMNS[column]
    capital = jc.irb_capital(table["pd_pct"].to_numpy() / 100, lgd, asset_class, sales=sales)
    np.testing.assert_allclose(1250 * capital, table[column], atol=0.01, rtol=0)


def test_one_year_capital_is_the_unexpected_loss_of_the_large_pool():
    pd = np.array([0.0003, 0.01, 0.2])
    weight = (1 - np.exp(-50 * pd)) / (1 - np.exp(-50))
    rho = 0.12 * weight + 0.24 * (1 - weight)
    loss = stats.norm.cdf(
        (stats.norm.ppf(pd) + rho**0.5 * stats.norm.ppf(0.999)) / (1 - rho) ** 0.5
    )
    np.testing.assert_allclose(jc.irb_capital(pd, 0.4, maturity=1), 0.4 * (loss - pd), rtol=1e-12)


def test_floors_defaults_and_traced_input():
    assert jc.irb_capital(0.0, 0.45) == jc.irb_capital(0.0003, 0.45)
    assert jc.irb_capital(1.0, 0.45) == 0
    assert jc.irb_capital(0.01, 0.45, maturity=30) == jc.irb_capital(0.01, 0.45, maturity=5)
    assert np.isnan(jax.jit(jc.irb_capital)(1.5, 0.45))
    with pytest.raises(ValueError, match=r"pd is 1\.5"):
        jc.irb_capital(1.5, 0.45)
    with pytest.raises(ValueError, match="go together"):
        jc.irb_correlation(0.01, "sme")
