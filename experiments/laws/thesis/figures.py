"""Figures 2.1 to 2.4 and 3.1 to 3.3: python -m experiments.laws.thesis.figures

`Exact` stands in for the thesis's simulated benchmarks. The thesis gives its curves as pictures
only, so each figure prints what its text says of them beside what we measure.
"""

import warnings

import numpy as np
from scipy import stats

import jaxcredit as jc
from experiments.laws.thesis import books
from experiments.plots import panels, save
from experiments.verdict import run

TAILS = {"xlabel": "loss", "ylabel": "P(L > loss)", "yscale": "log"}
# How far the saddlepoint's tail may be from the exact one where the thesis draws them as one.
SAME_CURVE = 0.05


def tail(book, loss, method):
    return np.asarray(jc.tail_probability(book, loss, method=method).value)


def stressed_pd(y, pd=0.0033, rho=0.2):
    return stats.norm.cdf((stats.norm.ppf(pd) - np.sqrt(rho) * y) / np.sqrt(1 - rho))


def compare(what, thesis, ours):
    print(f"{what:62} thesis {thesis:8.4g}  ours {ours:8.4g}  difference {ours - thesis:8.2g}")


def examples_1_and_2(verdict):
    curves, *left = panels(2)
    errors, *right = panels(2)
    for number, whole, part in zip((1, 2), left, right, strict=True):
        book = books.example(number)
        total = book.count @ book.ead
        # Halfway between lattice points, where a smooth formula stands for a staircase.
        loss = np.floor(np.linspace(0.01, 0.25, 49) * total) + 0.5
        exact, formula = tail(book, loss, jc.Exact()), tail(book, loss, jc.Saddlepoint())
        # Up to about the largest loan, the tail has steps that no smooth formula follows.
        smooth = loss > 2 * book.ead.max()
        verdict.close(f"Figure 2.1, Example {number}", (formula / exact)[smooth], 1, SAME_CURVE)
        whole.plot(loss / total, exact, "k.", label="exact")
        whole.plot(loss / total, formula, label="saddlepoint")
        whole.plot(loss / total, tail(book, loss, jc.LargePool()), "--", label="Vasicek")
        whole.set(**TAILS | {"xlabel": "loss / exposure"}, title=f"Example {number}")
        far, noise = loss / total >= 0.15, np.sqrt((1 - exact) / exact / 4e6)
        part.plot(loss[far] / total, abs(formula / exact - 1)[far], label="saddlepoint")
        part.plot(loss[far] / total, noise[far], "--", label="one sd of 4 million scenarios")
        part.set(xlabel="loss / exposure", ylabel="relative error", yscale="log")
        part.set_title(f"Example {number}")
        for level, said in ((0.999, 0.15), (0.9999, 0.25)):
            var = float(jc.value_at_risk(book, level, method=jc.Saddlepoint()).value)
            compare(f"Figure 2.2, Example {number}: about where {level} lies", said, var / total)
    save(curves, "thesis-2.1")
    save(errors, "thesis-2.2")


def example_3(verdict):
    figure, axes = panels()
    book, loss = books.example(3), np.arange(100, 2001, 50) + 0.5
    exact, formula = tail(book, loss, jc.Exact()), tail(book, loss, jc.Saddlepoint())
    verdict.close("Figure 2.3", formula, exact, SAME_CURVE * exact)
    axes.plot(loss, exact, "k.", label="binomial expansion")
    axes.plot(loss, formula, label="saddlepoint")
    axes.set(**TAILS, title="Example 3")
    compare("Figure 2.3: about P(L > 922)", 0.001, float(tail(book, 922, jc.Saddlepoint())))
    save(figure, "thesis-2.3")


def integrand(verdict):
    def given(y):
        pool = jc.Portfolio(ead=1.0, pd=stressed_pd(y), rho=0.0, count=1000)
        return tail(pool, 100.5, jc.Saddlepoint())

    figure, axes = panels()
    y = np.linspace(-5, 5, 201)
    exact, formula = stats.binom.sf(100, 1000, stressed_pd(y)), [given(point) for point in y]
    verdict.close("Figure 2.4", formula, exact, 0.01)
    axes.plot(y, formula, label="saddlepoint")
    axes.plot(y[::2], exact[::2], "k.", label="binomial")
    axes.set(xlabel="Y", ylabel="P(L > 100 | Y)")
    save(figure, "thesis-2.4")


def portfolio_b(verdict):
    figure, density, beyond = panels(2)
    p, loss = stressed_pd(-3.0), np.arange(200)
    mass = (1 - p) * stats.binom.pmf(loss, 1000, p) + p * stats.binom.pmf(loss - 100, 1000, p)
    normal = stats.norm(1100 * p, np.sqrt(11000 * p * (1 - p)))
    density.plot(loss, mass, "k.", label="exact")
    density.plot(loss, normal.pdf(loss), label="normal")
    density.set(xlabel="loss", ylabel="density", title="Portfolio B, given Y = -3")
    given = jc.Portfolio(ead=[1.0, 100.0], pd=p, rho=0.0, count=[1000, 1])
    beyond.plot(loss, 1 - np.cumsum(mass), "k.", label="exact")
    approximate = tail(given, loss + 0.5, jc.Normal())
    verdict.close("Figure 3.1: the normal law", approximate, normal.sf(loss + 0.5), 1e-6)
    beyond.plot(loss, approximate, label="normal")
    beyond.set(**TAILS, ylim=(1e-5, 2))
    save(figure, "thesis-3.1")

    figure, *both = panels(2)
    book, loss = books.portfolio_b(100, 0.0033), np.arange(20, 220, 2) + 0.5
    for axes, adaptive in zip(both, (False, True), strict=True):
        exact = tail(book, loss, jc.Exact())
        formula = tail(book, loss, jc.Saddlepoint(adaptive=adaptive))
        if adaptive:
            # It treats the large name exactly only at losses below that name's.
            verdict.close("Figure 3.2, adaptive", (formula / exact)[loss < 100], 1, SAME_CURVE)
        axes.plot(loss, exact, "k.", label="exact")
        axes.plot(loss, formula, label="saddlepoint")
        axes.set(**TAILS, title=f"Portfolio B, adaptive={adaptive}")
    save(figure, "thesis-3.2")


def portfolio_c(verdict):
    figure, formulas, sampled = panels(2)
    book = books.portfolio_c()
    for axes, name, method in (
        (formulas, "second saddlepoint", jc.Saddlepoint(contributions="second-saddlepoint")),
        (formulas, "simplified", jc.Saddlepoint(contributions="simplified")),
        (formulas, "normal", jc.Normal()),
        (sampled, "simulation", jc.MonteCarlo(4e6)),
        (sampled, "exact", jc.Exact()),
    ):
        shares = jc.var_contributions(book, loss=700, method=method).value
        verdict.close(f"Figure 3.3, {name}: the sum of the contributions", shares.sum(), 700, 7)
        axes.plot(book.ead, shares / book.ead, ".", label=name)
        axes.set(xlabel="exposure", ylabel="contribution / exposure", title="Portfolio C, L = 700")
    var = float(jc.value_at_risk(book, 0.9999, method=jc.Exact()).value)
    compare("Figure 3.3: about the 99.99% VaR", 700, var)
    save(figure, "thesis-3.3")


PARTS = {f.__name__: f for f in (examples_1_and_2, example_3, integrand, portfolio_b, portfolio_c)}


def main(verdict, parts=tuple(PARTS)):
    # These figures are there to show where the formulas break down.
    warnings.simplefilter("ignore", jc.AccuracyWarning)
    for name in parts:
        PARTS[name](verdict)


if __name__ == "__main__":
    run(main)
