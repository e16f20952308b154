"""Loss laws with a random LGD on one factor, by convolution. Nothing here uses the package's."""

import numpy as np
from scipy import optimize, special, stats

import jaxcredit as jc

LINKS = {"logit": special.expit, "probit": special.ndtr, "cloglog": lambda x: -np.expm1(-np.exp(x))}
# From the normal variable to the LGD, and back.
TRANSFORMS = {
    jc.FryeLGD: (lambda x: np.maximum(x, 0), lambda y: y),
    jc.PykhtinLGD: (
        lambda x: -np.expm1(-np.maximum(x, 0)),
        lambda y: -np.log1p(-np.minimum(y, 1 - 1e-16)),
    ),
    jc.ProbitLGD: (special.ndtr, lambda y: special.ndtri(np.minimum(y, 1))),
    jc.LogitLGD: (special.expit, lambda y: special.logit(np.minimum(y, 1))),
}
POINTS = 2048


def rule(step, reach):
    z = np.arange(-reach, reach + step / 2, step)
    return z, stats.norm.pdf(z) / stats.norm.pdf(z).sum()


def conditional_cdf(law, mean, row=0):
    """The LGD's distribution function given the factor y and the random intercept's normal n."""
    z, weights = rule(0.001, 8)
    if not isinstance(law, jc.BetaLGD):
        forth, back = TRANSFORMS[type(law)]
        mu = optimize.brentq(
            lambda mu: weights @ forth(mu + law.sigma * z) - mean, -20, 20, xtol=1e-14
        )
        own = law.sigma * (1 - law.rho) ** 0.5
        return lambda x, y, n: special.ndtr((back(x) - mu + law.sigma * law.rho**0.5 * y) / own)
    link, effect = LINKS[law.link], law.random_intercept or 0
    spread = np.hypot(law.slope, effect)
    a = optimize.brentq(lambda a: weights @ link(a + spread * z) - mean, -20, 20, xtol=1e-14)

    def cdf(x, y, n):
        mu = np.clip(link(a + law.slope * y + effect * n), 1e-12, 1 - 1e-12)
        dispersion = law.dispersion * np.exp((law.dispersion_slope or 0) * y)
        zero = share(law.zero, law.zero_slope, y) * (1 - mu)
        one = share(law.one, law.one_slope, y) * mu
        m = np.clip((mu - one) / (1 - zero - one), 1e-12, 1 - 1e-12)
        between = special.betainc(m * dispersion, (1 - m) * dispersion, np.minimum(x, 1))
        return zero + (1 - zero - one) * between + one * (x >= 1)

    def share(at_zero, slope, y):
        at_zero = 0.0 if at_zero is None else at_zero[row] if np.ndim(at_zero) else at_zero
        return special.expit(special.logit(at_zero) + (slope or 0) * y)

    return cdf


class Curve:
    """The law on a grid of cells up to `top`, which must lie beyond all that matters."""

    def __init__(self, book, model, top):
        law, df = model.lgd, getattr(model, "df", None)
        y, weights = rule(0.5, 7)
        self.step = top / POINTS
        cdfs = [conditional_cdf(law, float(mean), row) for row, mean in enumerate(book.lgd)]
        rho, spectrum = np.asarray(book.rho), 0
        effects = (
            zip(*rule(1.0, 5), strict=True) if getattr(law, "random_intercept", None) else [(0, 1)]
        )
        scales, thresholds = [(1, 1)], special.ndtri(np.asarray(book.pd))
        if df is not None:
            z, shares = rule(0.5, 6)
            scales = list(
                zip(np.sqrt(stats.chi2.ppf(special.ndtr(z), df) / df), shares, strict=True)
            )
            thresholds = stats.t.ppf(book.pd, df)
        for n, first in effects:
            jumps = np.array(
                [self._jump(cdf, float(ead), y, n) for cdf, ead in zip(cdfs, book.ead, strict=True)]
            )
            for scale, second in scales:
                p = special.ndtr(
                    (scale * thresholds[:, None] - np.outer(rho**0.5, y))
                    / (1 - rho[:, None]) ** 0.5
                )
                factors = (1 + p[..., None] * (jumps - 1)) ** book.count[:, None, None]
                spectrum = spectrum + first * second * weights @ factors.prod(axis=0)
        self.mass, self.loss = np.fft.irfft(spectrum), np.arange(POINTS) * self.step
        self.mean = self.mass @ self.loss
        self.std = np.sqrt(self.mass @ (self.loss - self.mean) ** 2)

    def _jump(self, cdf, ead, y, n):
        """The transform of one default's loss, split between grid points so as to keep its mean."""
        cells = min(int(3 * ead / self.step) + 2, POINTS)
        cuts = np.unique(np.append(np.arange(cells + 1) * self.step, min(ead, cells * self.step)))
        # Nodes crowd toward the ends of each piece, where a beta law may be singular.
        t, weights = np.polynomial.legendre.leggauss(6)
        t, weights = (1 + np.sin(np.pi * t / 2)) / 2, weights * np.cos(np.pi * t / 2)
        x = cuts[:-1, None] + np.diff(cuts)[:, None] * t
        areas = cdf(x / ead, y[:, None, None], n) @ weights / weights.sum() * np.diff(cuts)
        below = areas @ np.eye(cells)[(x[:, 0] / self.step).astype(int)] / self.step
        return np.fft.rfft(np.diff(below, prepend=0), POINTS)

    def tail(self, x):
        return np.interp(x, self.loss + self.step / 2, 1 - np.cumsum(self.mass))

    def var(self, level):
        return np.interp(level, np.cumsum(self.mass), self.loss + self.step / 2)

    def es(self, level):
        x = self.var(level)
        return x + self.mass @ np.maximum(self.loss - x, 0) / (1 - level)
