"""Are the sensitivities' errors honest? python -m experiments.methods.auto.sensitivities

On the book `long`, for the 99.9% ES. Three errors must cover each input's derivatives 95% of the
time. Their truth is the mean over all keys, which is checked against the exact law's derivative
along one direction in each input.
"""

import jax
import numpy as np

import jaxcredit as jc
from experiments import sector_law
from experiments.cases import OUTCOMES, outcome_book
from experiments.verdict import run, within

LEVEL, STEP = 0.999, 0.01
# A loose tolerance shortens the run, and leaves more noise to cover.
METHOD = jc.Auto(0.01, max_evaluations=2048)


def exact_slope(book, name, move):
    if name in ("ead", "lgd"):
        return OUTCOMES["long"]["levels"][str(LEVEL)]["es_of_s0"]
    moved = (book.replace(**{name: getattr(book, name) + h * move}) for h in (-STEP, STEP))
    low, high = (sector_law.var_and_es(sector_law.loss_law(x), LEVEL)["es"] for x in moved)
    return (high - low) / (2 * STEP)


def main(verdict, keys=50):
    book = outcome_book("long")
    runs = [
        jc.sensitivities(book, LEVEL, method=METHOD, key=jax.random.key(k)) for k in range(keys)
    ]
    moves = {
        x: np.asarray(getattr(book, x)) * (book.sector == 0) for x in ("ead", "lgd", "pd", "rho")
    }
    for name, move in (moves | {"correlation": 1 - np.eye(len(book.correlation))}).items():
        values, errors = np.array(
            [[getattr(x, name).value, getattr(x, name).error] for x in runs]
        ).swapaxes(0, 1)
        covered = [within(values, values.mean(0), z * errors).mean() for z in (2, 3)]
        along, truth = (values * move).reshape(keys, -1).sum(axis=1), exact_slope(book, name, move)
        size = np.median(errors / np.abs(values))
        print(
            f"{name:12}errors of {size:.2%}; two cover {covered[0]:.1%}, three {covered[1]:.1%}; "
            f"{along.mean() / truth - 1:+.2%} from the exact law"
        )
        verdict.right(f"{name}: three errors cover only {covered[1]:.1%}", covered[1] >= 0.95)
        # The exact law's differences are good to about a thousandth.
        allowed = 4 * along.std(ddof=1) / keys**0.5 + 1e-3 * abs(truth)
        verdict.close(f"{name} against the exact law", along.mean(), truth, allowed)


if __name__ == "__main__":
    run(main)
