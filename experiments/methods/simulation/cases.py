"""The two papers' portfolios, and the known values by their names."""

import functools
import json

import jaxcredit as jc
from experiments.cases import DATA

KNOWN = json.loads((DATA / "sampling.json").read_text())
SAK_BOOKS = {"10f": "sak_10factor_seed0", "21f": "sak_21factor", "5f": "sak_5factor_seed0"}
SAK_TABLES = {"t1": "10f", "t2": "10f", "t3": "21f", "t4": "21f", "t6": "5f", "t7": "5f"}
LI_BOOKS = {"mpm": "li_mixed_poisson", "ncm": "li_normal_copula", "seed0": "li_10factor_seed0"}


@functools.cache
def book(name):
    return jc.read_portfolio(DATA / f"{name}.csv")


def copula(df):
    return jc.Gaussian() if df is None else jc.StudentT(df)


def sak_case(name):
    """The book, the degrees of freedom, the measure and its argument."""
    _, table, df, figure = name.removesuffix(".over_draws").split(".", 3)
    loans = book(SAK_BOOKS[SAK_TABLES.get(table, table)])
    df = None if df == "nuinf" else float(df[2:])
    if figure.startswith("x"):
        loss, kind = figure[1:].split(".")
        return loans, df, jc.tail_probability if kind == "prob" else jc.tail_mean, float(loss)
    return loans, df, *_at_level(figure)


def li_case(name):
    """The book, the model, the measure and its arguments."""
    if name.startswith("li.mpm"):
        kind, figure = "mpm", "beta"
    else:
        kind, figure = name.split(".", 3)[2:]
    model = jc.CreditRiskPlus(1.0) if kind == "mpm" else jc.Gaussian()
    functions = {
        "sr_poly": jc.Polynomial(2),
        "sr_exp": jc.Exponential(1),
        "beta": jc.Exponential(0.1),
    }
    if figure in functions:
        return book(LI_BOOKS[kind]), model, jc.shortfall_risk, (functions[figure], 1.0)
    measure, level = _at_level(figure)
    return book(LI_BOOKS[kind]), model, measure, (level,)


def _at_level(figure):
    if figure.startswith("var"):
        return jc.value_at_risk, float(figure[3:])
    return jc.expected_shortfall, float(figure[2:])
