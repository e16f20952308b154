"""Hedges, migration, default times and contagion: python -m experiments.losses.accuracy

Each shape of 240 rows as stored and as a new draw, on its lattice and just off it, beside its exact
law. Then the stored books again with many keys, to count how often the errors cover the truth.
"""

import itertools

import jax
import numpy as np

import jaxcredit as jc
from experiments import sector_law
from experiments.cases import OUTCOMES, outcome_book
from experiments.losses.books import SHAPES, small
from experiments.timing import cpu_time
from experiments.verdict import coverage_slack, run, worst

# Off the lattice, each exposure is moved by up to this part of itself.
JITTER = 1e-4
# The allowances: of the figure or the standard deviation; and of a sector's contribution.
ALLOWED, ALLOWED_PART = 0.005, 0.03
FIGURES = "var", "es", "es_of_s0"


def estimates(book, level, seed=0):
    """The value and the error of each of the `FIGURES`, and whether all statuses are OK."""
    found = jc.risk_measures(book, level, contributions=True, key=jax.random.key(seed))
    each = found.var, found.es, found.es_contributions.by((book.sector == 0).tolist())[True]
    return *np.array([[x.value, x.error] for x in each]).T, all(x.ok for x in each)


def compare(verdict, shape, draw, random):
    """The misses as fractions of their allowances, and the CPU times."""
    known = OUTCOMES[shape]
    whole, std, truths = outcome_book(shape), known["standard_deviation"], known["levels"]
    if draw == "new":
        law = support, mass, _ = sector_law.signed_law(whole := small(shape, random))
        std = np.sqrt(mass @ (support - mass @ support) ** 2)
        truths = {level: sector_law.figures(law, float(level)) for level in truths}
    for jitter, (level, truth) in itertools.product((0, JITTER), truths.items()):
        moves = 1 + jitter * random.uniform(-1, 1, len(whole))
        book, truth = whole.replace(ead=np.asarray(whole.ead) * moves), [truth[x] for x in FIGURES]
        (values, errors, ok), seconds = cpu_time(estimates, book, float(level))
        allowed = ALLOWED * np.maximum(np.abs(truth), std)
        # A contribution near 0 is held to a tenth of the ES's allowance.
        allowed[[0, 2]] = max(allowed[0], 1.001), max(ALLOWED_PART * abs(truth[2]), allowed[1] / 10)
        what = f"{shape}, {draw}, {'off' if jitter else 'on'} the lattice, at {level}"
        pairs = (
            f"{x:9.2f} ±{e:5.2f} ({t:8.2f})" for x, e, t in zip(values, errors, truth, strict=True)
        )
        print(f"{what:44}{''.join(pairs)}{seconds:6.1f} s", flush=True)
        # A figure that says that it missed its tolerance is not wrong, but it should not miss.
        verdict.target(f"{what}: the calls that give up", int(not ok), at_most=0)
        verdict.close(what, values, truth, allowed)
        yield np.abs(values - truth) / allowed, seconds


def honesty(verdict, shape, keys):
    level, truth = list(OUTCOMES[shape]["levels"].items())[-1]
    book, truth = outcome_book(shape), np.array([truth[x] for x in FIGURES])
    runs = [estimates(book, float(level), seed)[:2] for seed in range(keys)]
    values, errors = np.transpose(runs, (1, 0, 2))
    # The references have seven digits.
    covered = (np.abs(values - truth) <= 3 * errors + 1e-6 * np.abs(truth)).mean(axis=0)
    print(f"{shape}: three errors cover {covered} of the VaRs, ESs and contributions", flush=True)
    verdict.right(f"{shape}: the coverage", covered >= 1 - coverage_slack(0.06, 50, keys))


def main(verdict, books=SHAPES, parts=("accuracy", "honesty"), keys=50, seed=1):
    random = np.random.default_rng(seed)
    if "accuracy" in parts:
        draws = itertools.product(books, ("stored", "new"))
        misses, seconds = zip(
            *(x for y in draws for x in compare(verdict, *y, random)), strict=True
        )
        print(
            "Worst misses over their allowances:",
            [round(worst(x), 2) for x in np.transpose(misses)],
        )
        print(f"Median CPU time: {np.median(seconds):.1f} s")
    for shape in books if "honesty" in parts else ():
        honesty(verdict, shape, keys)


if __name__ == "__main__":
    run(main)
