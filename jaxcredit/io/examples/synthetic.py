"""Synthetic books: a bank's of any size, with skewed exposures, and two of the examples.

`python -m jaxcredit.io.examples.synthetic` writes the files of those again.
"""

import csv
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg

from jaxcredit.book.limits import check_size
from jaxcredit.book.portfolio import Portfolio

_RATINGS = np.array([0.0003, 0.0007, 0.0022, 0.009, 0.038, 0.12])
_SHARES = np.array([0.06, 0.16, 0.32, 0.28, 0.14, 0.04])

# For each rating of the bonds: its share of the issuers, its yearly rates of a downgrade and of an
# upgrade by one grade and of a direct default, and its credit spread. All are invented, in the
# range of what agencies and markets show.
_BOND_RATINGS = {
    "AAA": (0.03, 0.090, 0.000, 0.00005, 0.003),
    "AA": (0.10, 0.085, 0.008, 0.00015, 0.005),
    "A": (0.27, 0.060, 0.020, 0.0005, 0.008),
    "BBB": (0.33, 0.045, 0.040, 0.0015, 0.014),
    "BB": (0.16, 0.085, 0.060, 0.006, 0.028),
    "B": (0.09, 0.060, 0.060, 0.032, 0.048),
    "CCC": (0.02, 0.000, 0.150, 0.300, 0.095),
}
# A move by one more grade is this many times as likely.
_FURTHER_MOVE = 0.12
_BOND_SECTORS = (
    *("banks", "consumer", "energy", "health"),
    *("industrials", "property", "technology", "utilities"),
)
_ISSUERS, _BONDS, _LONGEST_MATURITY = 250, 400, 10
# The mixed book has so many groups of companies, of eight rows each.
_GROUPS = 60
_MIXED_COLUMNS = (
    *("id", "product", "obligor", "sector", "rho", "ead", "lgd", "pd", "rating", "coupon"),
    *("maturity", "repayment", "parent", "contagion", "guarantor", "cover"),
)


def sector_book(rows: int, sectors: int = 50) -> Portfolio:
    """Each row follows one of several correlated sectors of unequal size."""
    check_size(rows, sectors)
    random = np.random.default_rng(0)
    common = np.sqrt(random.uniform(0.45, 0.7, sectors))
    matrix = np.outer(common, common)
    np.fill_diagonal(matrix, 1.0)
    sector = random.choice(sectors, rows, p=random.dirichlet(np.full(sectors, 3.0)))
    rho = random.uniform(0.12, 0.24, rows)
    return Portfolio(**_loans(random, rows), rho=rho, sector=sector, correlation=matrix)


def dense_book(rows: int, factors: int = 50, total: float | None = None) -> Portfolio:
    """Each row has its own loadings on independent factors. With `total`, they add up to that."""
    check_size(rows, factors, dense=True)
    random = np.random.default_rng(0)
    loadings = random.exponential(size=(rows, factors)) ** 2
    loadings[:, 0] += 0.3 * loadings.sum(axis=1)
    if total is None:
        size = np.sqrt(random.uniform(0.12, 0.3, rows)) / np.linalg.norm(loadings, axis=1)
    else:
        size = total / loadings.sum(axis=1)
    return Portfolio(**_loans(random, rows), loadings=loadings * size[:, None])


def _loans(random: np.random.Generator, rows: int) -> dict[str, Any]:
    return {
        "ead": random.lognormal(12.5, 1.6, rows),
        "pd": random.choice(_RATINGS, rows, p=_SHARES) * random.uniform(0.8, 1.25, rows),
        "lgd": random.uniform(0.2, 0.7, rows),
    }


def write_bonds(folder: Path) -> None:
    """Write the examples "bonds" and "mixed", and their sectors, transition matrix and curves."""
    random, ratings = np.random.default_rng(0), list(_BOND_RATINGS)
    shares, down, up, default, spread = np.array(list(_BOND_RATINGS.values())).T
    common = np.sqrt(random.uniform(0.45, 0.7, len(_BOND_SECTORS)))
    correlation = np.outer(common, common) + np.diag(1 - common**2)
    tenors = np.arange(1, _LONGEST_MATURITY + 1)
    curves = 0.025 + 0.004 * np.log(tenors) + spread[:, None]
    tables: dict[str, Any] = {
        "bonds": _bonds(random, shares, curves),
        "mixed": [_MIXED_COLUMNS, *_mixed(random, shares, curves)],
        "bonds_sectors": _named("sector", _BOND_SECTORS, _BOND_SECTORS, correlation, "{:.3f}"),
        "bonds_transitions": _named(
            "from", ratings, [*ratings, "D"], _yearly_matrix(down, up, default), "{:.3%}"
        ),
        "bonds_curves": _named("rating", ratings, tenors.tolist(), curves, "{:.2%}"),
    }
    for name, rows in tables.items():
        with (folder / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, lineterminator="\n").writerows(rows)


def _bonds(random: np.random.Generator, shares: np.ndarray, curves: np.ndarray) -> list[list[Any]]:
    """Each issuer has a bond, and some have several. Coupons are near the curves' rates."""
    ratings = random.choice(len(shares), _ISSUERS, p=shares)
    sectors, rhos = random.choice(_BOND_SECTORS, _ISSUERS), random.uniform(0.15, 0.35, _ISSUERS)
    issuers = np.sort(np.append(np.arange(_ISSUERS), random.choice(_ISSUERS, _BONDS - _ISSUERS)))
    rows: list[list[Any]] = ["id issuer sector rating notional coupon maturity lgd rho".split()]  # noqa: SIM905
    for bond, issuer in enumerate(issuers):
        maturity = random.integers(5, 4 * _LONGEST_MATURITY + 1) / 4
        coupon = curves[ratings[issuer], int(maturity) - 1] + random.uniform(-0.01, 0.01)
        names = f"B{bond + 1:03}", f"I{issuer + 1:03}", sectors[issuer]
        face = 10_000 * round(random.lognormal(5.3, 0.8))
        terms = face, f"{round(coupon * 800) / 800:.3%}", maturity
        risks = f"{random.uniform(0.45, 0.7):.2f}", f"{rhos[issuer]:.2f}"
        rows.append([*names, list(_BOND_RATINGS)[ratings[issuer]], *terms, *risks])
    return rows


def _mixed(random: np.random.Generator, shares: np.ndarray, curves: np.ndarray) -> list[list[Any]]:
    """In each group a holding has a bond and a loan, and a hedged unit that has a unit of its own.

    The holding guarantees the latter. Three unrelated firms have amortising loans, and the first
    group's holding insures some of those.
    """
    rows = list[list[Any]]()

    def add(product: str, firm: dict[str, Any], size: float, **terms: Any) -> None:
        own = {"id": f"{product[0].upper()}{len(rows) + 1:03}", "product": product, **firm, **terms}
        own |= {"ead": 10_000 * round(size * random.lognormal(5.0, 0.6))}
        own |= {"lgd": f"{random.uniform(0.3, 0.65):.2f}"}
        rows.append([own.get(name, "") for name in _MIXED_COLUMNS])

    def borrower(name: str, **terms: Any) -> dict[str, Any]:
        found = {"obligor": name, "sector": random.choice(_BOND_SECTORS), **terms}
        found |= {} if "rating" in terms else {"pd": f"{random.lognormal(-4.6, 0.8):.4f}"}
        return found | {"rho": f"{random.uniform(0.15, 0.35):.2f}"}

    for group in range(1, _GROUPS + 1):
        rating, years = (
            random.choice(len(shares), p=shares) if group > 1 else 1,
            random.integers(2, 9),
        )
        holding = borrower(name := f"Holding {group}", rating=list(_BOND_RATINGS)[rating])
        add("bond", holding, 2.0, coupon=f"{curves[rating, years - 1]:.2%}", maturity=years)
        add("loan", holding, 1.0)
        unit = borrower(f"Unit {group}", parent=name, contagion=0.5)
        add("loan", unit, 1.0)
        add("hedge", unit, -0.4)
        small = borrower(f"Subunit {group}", parent=unit["obligor"], contagion=0.7)
        add("loan", small, 0.5, guarantor=name, cover=0.5)
        for k in range(3):
            backing = {"guarantor": "Holding 1", "cover": 0.8} if random.random() < 0.3 else {}
            terms = {"maturity": random.integers(1, 6), "repayment": "level", **backing}
            add("term loan", borrower(f"Firm {3 * group + k - 2}"), 1.0, **terms)
    return rows


def _yearly_matrix(down: np.ndarray, up: np.ndarray, default: np.ndarray) -> np.ndarray:
    """exp(Q) without its default row, rounded so that each row still sums to 1."""
    count = len(default)
    steps = np.arange(count) - np.arange(count)[:, None]
    rates = np.zeros((count + 1, count + 1))
    by_one = np.where(steps > 0, down[:, None], up[:, None]) * (steps != 0)
    rates[:-1] = np.column_stack([by_one * _FURTHER_MOVE ** (abs(steps) - 1.0), default])
    matrix = scipy.linalg.expm(rates - np.diag(rates.sum(1)))[:-1].round(5)
    matrix[:, :-1] += np.diag(1 - matrix.sum(1))
    return matrix


def _named(corner: str, rows: Any, columns: Any, values: np.ndarray, form: str) -> list[list[Any]]:
    body = ([name, *map(form.format, row)] for name, row in zip(rows, values, strict=True))
    return [[corner, *columns], *body]


if __name__ == "__main__":
    write_bonds(Path(__file__).parent)
