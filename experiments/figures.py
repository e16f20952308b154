"""Draw the manual's figures into `docs/figures`: python -m experiments.figures"""

import io
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import jaxcredit as jc
from experiments.methods.auto.figure import filters
from experiments.verdict import run

FOLDER = Path(__file__).parents[1] / "docs" / "figures"
LEVEL = 0.999
# The figures are committed. A palette of this many colours keeps them small, and text smooth.
COLOURS = 256


def example_book(verdict):
    """The README's picture: the example book's loss tail, and its ES contributions by sector."""
    book = jc.read_example("bank")
    curve, var = jc.loss_distribution(book), jc.value_at_risk(book, LEVEL)
    shares = jc.es_contributions(book, LEVEL)
    es = shares.total
    verdict.right("every estimate must have the status OK", [x.ok for x in (curve, var, shares)])
    tail_at_var = np.exp(np.interp(var.value, curve.loss, np.log(curve.value)))
    verdict.close("the curve must meet the VaR at 1 - level", tail_at_var / (1 - LEVEL), 1, 0.02)

    figure = Figure(figsize=(10, 3.7), layout="constrained")
    left, right = figure.subplots(1, 2)
    marks = {
        f"{LEVEL:.1%} {name}: {x.value / 1e6:,.1f}m": x.value
        for name, x in (("VaR", var), ("ES", es))
    }
    jc.plot_tail(curve, marks, ax=left)
    left.legend(handles=left.lines[1:], loc="lower left", framealpha=1)
    left.set_title("Tail of the loss distribution", loc="left")
    jc.plot_contributions(shares, by="sector", top=10, ax=right)
    right.set_title(f"Contributions to the {LEVEL:.1%} ES, by sector", loc="left")
    return figure


# Each is stored as docs/figures/NAME.png.
FIGURES = {"example_book": example_book, "auto": filters}


def save(figure, name):
    figure.savefig(drawn := io.BytesIO(), format="png", dpi=100)
    image = Image.open(drawn).convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE)
    FOLDER.mkdir(exist_ok=True)
    image.save(FOLDER / f"{name}.png", optimize=True)
    print(f"wrote docs/figures/{name}.png", flush=True)


def main(verdict, figures=tuple(FIGURES)):
    for name in figures:
        save(FIGURES[name](verdict), name)


if __name__ == "__main__":
    run(main)
