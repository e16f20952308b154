"""Figures go to `experiments/output`."""

from pathlib import Path

from matplotlib.figure import Figure

OUTPUT = Path(__file__).parent / "output"


def panels(columns=1, rows=1):
    figure = Figure(figsize=(5.5 * columns, 4.2 * rows), layout="constrained")
    return figure, *figure.subplots(rows, columns, squeeze=False).ravel()


def save(figure, name):
    for axes in figure.axes:
        if axes.get_legend_handles_labels()[0]:
            axes.legend()
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / f"{name}.png", dpi=110)
    print(f"wrote {name}.png", flush=True)
