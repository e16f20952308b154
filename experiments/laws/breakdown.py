"""Do `Normal` and `Saddlepoint` say when they are far off? python -m experiments.laws.breakdown

Both are run on seeded one-factor books whose exact law comes from a convolution in NumPy. A result
with the status OK must be within three errors of the truth, plus the small bias that the manual
allows. On every other book the losses are moved off their lattice by one part in a million. Each
book is tried with a fixed LGD, and with a beta LGD of the same mean.
"""

import itertools
import warnings
from typing import NamedTuple

import numpy as np
from scipy import fft, special

import jaxcredit as jc
from experiments.verdict import run, within, worst

# The relative bias that may pass unreported.
ALLOWED = {
    "var": 0.02,
    "es": 0.02,
    "tail mean": 0.02,
    "tail": 0.05,
    "stop-loss": 0.05,
    "thin tranche": 0.05,
    "tranche": 0.05,
}
LEVELS = 0.9, 0.99, 0.9999
# Smaller probabilities are lost in the rounding errors of the truth.
_TINY = 1e-13
# The beta LGD's mean, and its dispersions in turn. Its truth has so many points to a unit of loss.
_MEAN_LGD, _DISPERSIONS, _FINER = 0.4, (1.0, 4.0, 30.0), 8
# That truth is too coarse for a VaR of fewer of its steps.
_LEAST_STEPS = 50


def _few_names(random):
    return random.integers(1, 9, 6) * [random.choice([1, 10, 100]), 1, 1, 1, 1, 1], [1] * 5 + [30]


def _pools(random):
    return random.integers(1, 5, 6), np.ceil(10 ** random.uniform(0.8, 2.3) * random.random(6))


def _large_names(random):
    ead = np.append(random.integers(1, 4, 3), np.ceil(10 ** random.uniform(0.7, 2.3, 3)))
    return ead, np.append(random.integers(20, 300, 3), random.choice([1, 1, 2, 4], 3))


def _large_pool_of_large_names(random):
    ead = np.append(random.integers(1, 4, 5), random.integers(20, 120))
    return ead, np.append(random.integers(20, 150, 5), random.integers(8, 90))


def _skewed(random):
    ead = np.ceil(random.lognormal(2.5, 0.9, 6))
    return ead, np.ceil(10 ** random.uniform(1, 2) * random.random(6) * np.minimum(15 / ead, 1))


def _many_rows(random):
    return np.ceil(random.lognormal(1.5, random.uniform(0.5, 1.6), 120)), [1] * 120


def _two_sizes(random):
    ead = np.append(random.integers(1, 4, 10), random.integers(20, 80) + random.integers(0, 3, 110))
    return ead, np.append(random.integers(10, 60, 10), [1] * 110)


# Each gives whole exposures, and the counts.
SHAPES = {
    "few names": _few_names,
    "pools": _pools,
    "large names": _large_names,
    "many large names": _large_pool_of_large_names,
    "skewed": _skewed,
    "many rows": _many_rows,
    "two sizes": _two_sizes,
}


class LatticeLaw(NamedTuple):
    """The probability of each multiple of `step`, from 0 up."""

    mass: np.ndarray
    step: float = 1.0

    def tail(self, x):
        return self.mass[int(x / self.step) + 1 :].sum()

    def stop_loss(self, x):
        return self.mass @ np.maximum(self.step * np.arange(len(self.mass)) - x, 0)

    def var(self, level):
        return self.step * float(np.argmax(np.cumsum(self.mass) >= level))


def _beta_masses(steps, dispersion):
    """steps · X on the whole numbers, with its mean kept: second differences of its stop-loss."""
    a, b, k = _MEAN_LGD * dispersion, (1 - _MEAN_LGD) * dispersion, np.arange(-1, steps + 2)
    x = np.clip(k / steps, 0, 1)
    return np.diff(
        steps * _MEAN_LGD * special.betaincc(a + 1, b, x) - k * special.betaincc(a, b, x), 2
    )


def exact_law(book, dispersion=None):
    """For whole exposures on one factor: an FFT at each node of a fine trapezoid rule.

    With a `dispersion`, the LGD is beta and independent of the factor.
    """
    rho, z = np.asarray(book.rho), np.arange(-7, 7, 0.07)[:, None]
    pds = special.ndtr((special.ndtri(np.asarray(book.pd)) + np.sqrt(rho) * z) / np.sqrt(1 - rho))
    step = 1 / _FINER if dispersion else 1.0
    steps = np.round(np.asarray(book.ead) / step).astype(int)
    size, weights = fft.next_fast_len(int(steps @ book.count) + 1), np.exp(-(z[:, 0] ** 2) / 2)
    transform = 1.0
    for loss, count, p in zip(steps, book.count, pds.T, strict=True):
        masses = _beta_masses(loss, dispersion) if dispersion else np.arange(loss + 1) == loss
        transform = transform * (1 + p[:, None] * (fft.rfft(masses, size) - 1)) ** int(count)
    return LatticeLaw(fft.irfft(weights @ transform / weights.sum(), size), step)


def seeded_book(shape, seed):
    random = np.random.default_rng([seed, list(SHAPES).index(shape)])
    ead, count = SHAPES[shape](random)
    pd = 10 ** (random.uniform(-2.7, -1.3) + random.uniform(-0.5, 0.5, len(ead)))
    rho = random.uniform(0.02, 0.35) * random.uniform(0.6, 1.4, len(ead))
    return jc.Portfolio(ead=1.0 * ead, pd=pd, rho=rho, count=np.asarray(count, int))


class Result(NamedTuple):
    """One figure. `miss` is its relative distance from the truth."""

    what: str
    measure: str
    ok: bool
    covered: bool
    miss: float


def is_covered(found, truth, measure):
    return bool(within(found.value, truth, 3 * found.error + ALLOWED[measure] * truth + _TINY))


def results(shape, seed, method, levels=LEVELS, lgd="fixed"):
    """Every measure near each level. Thresholds lie just past an atom, before one, or between."""
    book, model, past = seeded_book(shape, seed), jc.Gaussian(), (0.01, 0.98, 0.5)[seed // 2 % 3]
    law = exact_law(book, dispersion := _DISPERSIONS[seed % 3] if lgd == "beta" else None)
    if dispersion:
        book, model = book.replace(lgd=_MEAN_LGD), jc.Gaussian(lgd=jc.BetaLGD(dispersion))
        # Halfway between two points, the lattice has the tail of the continuous law.
        past = law.step / 2
    book = book.replace(ead=book.ead * (1 + seed % 2 * 1e-6 * np.cos(np.arange(len(book)))))
    for level in levels:
        var = law.var(level)
        if dispersion and var < _LEAST_STEPS * law.step:
            continue
        x, wide = var + past, 1.3 * var + 1
        tail, excess = law.tail(x), law.stop_loss(x)
        for measure, function, arguments, truth in (
            ("var", jc.value_at_risk, [level], var),
            ("es", jc.expected_shortfall, [level], var + law.stop_loss(var) / (1 - level)),
            ("tail mean", jc.tail_mean, [x], x + excess / max(tail, _TINY)),
            ("tail", jc.tail_probability, [x], tail),
            ("stop-loss", jc.stop_loss, [x], excess),
            ("thin tranche", jc.tranche_loss, [x, x + 0.01], 0.01 * tail),
            ("tranche", jc.tranche_loss, [x, wide], excess - law.stop_loss(wide)),
        ):
            if not tail > _TINY:
                continue
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", jc.AccuracyWarning)
                found = function(book, *arguments, model=model, method=method)
            what = f"{measure} near {level} of {shape} {seed}: {found} for {truth:.6g}"
            miss = abs(float(found.value) - truth) / max(truth, _TINY)
            yield Result(what, measure, bool(found.ok), is_covered(found, truth, measure), miss)


def main(
    verdict,
    methods=("Normal", "Saddlepoint"),
    lgds=("fixed", "beta"),
    shapes=tuple(SHAPES),
    books=20,
):
    print(f"{'':33}{'figures':>9}{'OK':>7}{'biased':>8}{'uncovered':>11}{'worst OK':>10}", end="")
    print(f"{'false alarms':>14}")
    for name, lgd in itertools.product(methods, lgds):
        method, cases = getattr(jc, name)(), itertools.product(shapes, range(books))
        found = [x for case in cases for x in results(*case, method, lgd=lgd)]
        for measure, allowed in ALLOWED.items():
            own = [x for x in found if x.measure == measure]
            sound = [x for x in own if x.ok]
            for x in sound:
                verdict.right(f"{name}, {lgd} LGD: {x.what}", x.covered)
            biased, uncovered = (
                sum(x.miss > allowed for x in sound),
                sum(not x.covered for x in sound),
            )
            alarms = sum(x.miss < allowed / 2 for x in own if not x.ok)
            print(
                f"{name:13}{lgd:7}{measure:13}{len(own):9}{len(sound):7}{biased:8}{uncovered:11}"
                f"{worst([0, *(x.miss for x in sound)]):10.1%}{alarms:14}",
                flush=True,
            )


if __name__ == "__main__":
    run(main)
