"""Auto on new synthetic books, against long plain simulation in NumPy.

    python -m experiments.methods.auto.fresh_books

Two books are drawn in each shape: the five of the references, and three more that strain the
search for causes. Each figure is shown as its distance from the simulation, in combined errors.
"""

import numpy as np

import jaxcredit as jc
from experiments import baseline
from experiments.cases import MEASURES
from experiments.verdict import run, worst

RATINGS = np.array([0.0003, 0.0007, 0.0022, 0.009, 0.038, 0.12])
# Obligors times scenarios in each simulation, and the most scenarios that fit in memory.
DRAWS, MOST_SCENARIOS = 2 * 10**9, 2 * 10**7
# Chance alone takes one of the 96 figures beyond four errors in one run of 160.
MOST_ERRORS = 4
LEVELS = (0.99, 0.999)


def loans(random, rows, skew, ratings):
    return {
        "ead": random.lognormal(12, skew, rows),
        "pd": random.choice(RATINGS[ratings], rows),
        "lgd": random.uniform(0.2, 0.7, rows),
    }


def in_sectors(random, loans, sectors, correlation, rho):
    rows = len(loans["ead"])
    common = np.sqrt(correlation * random.uniform(0.85, 1.15, sectors))
    matrix = np.outer(common, common)
    np.fill_diagonal(matrix, 1)
    sector = random.choice(sectors, rows, p=random.dirichlet(np.full(sectors, 3)))
    return jc.Portfolio(**loans, rho=random.uniform(*rho, rows), sector=sector, correlation=matrix)


def with_giants(loans, share):
    loans["ead"][:3] = loans["ead"].sum() * share * np.array([0.45, 0.3, 0.25])
    loans["pd"][:3] = RATINGS[[2, 1, 2]]
    return loans


def opposed(random):
    loadings = random.normal([0.55, 0.2, 0], [0.03, 0.05, 0.1], (400, 3))
    loadings[::2, 0] *= -1
    return jc.Portfolio(**loans(random, 400, 1, slice(1, 5)), loadings=loadings)


SHAPES = {
    "bank": lambda r: in_sectors(r, loans(r, 3000, 1.6, slice(6)), 12, 0.6, (0.12, 0.24)),
    "concentrated": lambda r: in_sectors(
        r, with_giants(loans(r, 300, 1.3, slice(6)), 1 / 3), 8, 0.57, (0.1, 0.45)
    ),
    "islands": lambda r: in_sectors(r, loans(r, 600, 0.8, slice(1, 4)), 3, 0, (0.5, 0.7)),
    "opposed": opposed,
    "sovereign": lambda r: in_sectors(r, loans(r, 35, 1, slice(5)), 4, 0.67, (0.25, 0.45)),
    "archipelago": lambda r: in_sectors(r, loans(r, 500, 0.8, slice(1, 4)), 25, 0, (0.5, 0.7)),
    "giants-on-islands": lambda r: in_sectors(
        r, with_giants(loans(r, 300, 1, slice(5)), 1 / 2), 8, 0, (0.2, 0.6)
    ),
    "dense": lambda r: jc.Portfolio(
        **loans(r, 500, 1, slice(5)), loadings=r.normal(0.02, 0.1, (500, 30))
    ),
}


def distances(book, df, seed, draws):
    """For each level: VaR, ES, and the ES contribution of the largest row."""
    model = jc.Gaussian() if df is None else jc.StudentT(df)
    scenarios = min(draws // len(book), MOST_SCENARIOS)
    weights = np.asarray(book.ead * book.lgd)
    row = weights.argmax()
    parts = [(loss, hit[:, row] > 0) for loss, hit in baseline.blocks(book, df, scenarios, seed)]
    losses, hit = (np.concatenate(part) for part in zip(*parts, strict=True))
    for level in LEVELS:
        known = baseline.var_and_es(losses, level)
        found = {name: measure(book, level, model=model) for name, measure in MEASURES.items()}
        found = {name: (estimate.value, estimate.error) for name, estimate in found.items()}
        count = round(scenarios * (1 - level))
        share = hit[np.argpartition(losses, -count)[-count:]].mean()
        spread = np.sqrt((2 * share * (1 - share) + 1 / count) / count)
        known["largest"] = weights[row] * share, weights[row] * spread
        shares = jc.es_contributions(book, level, model=model)
        found["largest"] = shares.value[row], shares.error[row]
        yield level, {name: distance(*found[name], *known[name]) for name in found}


def distance(value, error, truth, doubt):
    """In combined errors. An infinite error would excuse any value, and so gives NaN."""
    combined = np.hypot(error + 1e-7 * value, doubt)
    if not np.isfinite(combined):
        return np.nan
    return 0.0 if value == truth else float((value - truth) / combined)


def main(verdict, books=tuple(SHAPES), draws=DRAWS):
    scores = []
    for shape in books:
        for seed, df in ((1, None), (2, 5)):
            book = SHAPES[shape](np.random.default_rng(seed))
            for level, found in distances(book, df, seed, draws):
                line = (f"{name} {score:+.1f}" for name, score in found.items())
                print(f"{shape:18} df {df!s:5} {level:<6}", *line, flush=True)
                for name, score in found.items():
                    what = f"{shape}, df {df}, {name} at {level}: {score:+.1f} errors"
                    verdict.close(what, score, 0, MOST_ERRORS)
                scores += found.values()
    rms = np.sqrt(np.mean(np.square(scores)))
    print(f"{len(scores)} figures: root mean square {rms:.2f}, worst {worst(np.abs(scores)):.1f}")


if __name__ == "__main__":
    run(main)
