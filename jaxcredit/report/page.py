"""One self-contained HTML page: no script, and nothing fetched from elsewhere."""

import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcredit.api.concentration import herfindahl_index
from jaxcredit.book.filled import describe_filled
from jaxcredit.book.messages import in_words
from jaxcredit.book.portfolio import Portfolio, factor_count, features, loan_sizes
from jaxcredit.measures.display import escaped, optional, percent, places_for, table
from jaxcredit.measures.estimate import Contributions, Estimate, LossDistribution
from jaxcredit.report.breakdown_tables import sections, share
from jaxcredit.report.plots import (
    largest_in_size,
    plot_concentration,
    plot_contributions,
    plot_tail,
    rung_titles,
)

# The most bars for single loans and for a label's groups, and the most groups in a table.
_LARGEST, _GROUPS, _LISTED = 15, 25, 200
# Around a figure, in points: a free edge, and a line of text with its spacing.
_EDGE, _LINE, _POINTS_PER_INCH = 16, 20, 72
_NAMES = {"var": "VaR", "es": "ES"}
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2530; background: white;
  max-width: 58rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin-bottom: .2rem }
h2 { font-size: 1.15rem; margin-top: 2.2rem; border-bottom: 1px solid #ccd3da; break-after: avoid }
svg { width: 100%; height: auto; break-inside: avoid }
.table { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .5rem; text-align: right; white-space: nowrap;
  border-bottom: 1px solid #e6eaee }
th:first-child, td:first-child, .words td { text-align: left; white-space: normal; min-width: 6rem }
.words th { display: none }
.words td { vertical-align: top }
.words td:first-child { white-space: nowrap; color: #56626f }
.warning { background: #fdf0e4; border-left: 4px solid #b5442e; padding: .5rem .8rem }
"""


class Findings(NamedTuple):
    """All that the page shows.

    Attributes:
        totals: By level, the "var", the "es" and the "economic_capital".
        shares: The ES contributions at the first level, which the ladder is for too.
        capital_shares: The contributions to the economic capital at that level.
        capital_measure: "var" or "es": what the expected loss is taken from.
        settings: What it takes to repeat the run, in words.
        entries: The levels of the command's JSON object, for the tables of `breakdown_tables`.
    """

    title: str
    book: Portfolio
    expected_loss: float
    totals: Mapping[float, Mapping[str, Estimate]]
    shares: Contributions
    capital_shares: Contributions
    capital_measure: str
    curve: LossDistribution
    ladder: Mapping[str, Estimate]
    by: Sequence[str]
    settings: Sequence[tuple[str, str]]
    warnings: Sequence[str]
    entries: Sequence[Mapping[str, Any]]


def page(found: Findings) -> str:
    """The whole document."""
    policy = "default-src 'none'; style-src 'unsafe-inline'"
    body = "\n".join(_Writer(found).parts())
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escaped(found.title)}</title>\n<style>{_STYLE}</style></head>\n"
        f"<body>\n{body}\n</body></html>\n"
    )


def labels_to_show(book: Portfolio) -> list[str]:
    """Up to three labels that group the rows, the sector first."""
    sizes = {name: len(set(values)) for name, values in book.labels.items()}
    useful = [x for x, size in sizes.items() if 1 < size <= min(len(book) / 2, 100)]
    useful += ["obligor"] * (book._structure.borrowers is not None and "obligor" not in useful)
    useful = [x for x in useful if x == "obligor" or book.labels[x] != book.obligor]
    return sorted(useful, key=lambda name: name not in ("sector", "obligor"))[:3]


class _Writer:
    def __init__(self, found: Findings) -> None:
        self.found, self.figures, self.sizes = found, 0, loan_sizes(found.book)
        self.level = next(iter(found.totals))
        figures = [x for by_measure in found.totals.values() for x in by_measure.values()]
        self.places = places_for(max(abs(float(x.value)) for x in figures))

    def parts(self) -> Iterator[str]:
        found, book, level = self.found, self.found.book, percent(self.level)
        factors = factor_count(book)
        yield f"<h1>{escaped(found.title)}</h1>"
        kinds, exposure = in_words(features(book)), self.amount(self.sizes.sum())
        if book.shorts:
            exposure += f" net and {self.amount(np.abs(self.sizes).sum())} gross"
        until = f" to year {book.times[-1]:g}" if book.times else ""
        yield (
            f"<p>{len(book):,} rows on {factors} factor{'s' * (factors > 1)}"
            f"{', with ' * bool(kinds)}{kinds}. Exposure {exposure}; "
            f"expected loss {self.amount(found.expected_loss)}{until}.</p>"
        )
        if book.filled:
            yield f"<p>The tape lacked some inputs: {escaped(describe_filled(book.filled))}.</p>"
        yield from (f'<p class="warning">{escaped(words)}</p>' for words in found.warnings)
        titles = {"var": "VaR", "es": "Expected shortfall", "economic_capital": "Economic capital"}
        rows = [
            [percent(at), *(cell for name in titles for cell in self.pair(figures[name]))]
            for at, figures in found.totals.items()
        ]
        yield _table(["Level", *(x for title in titles.values() for x in (title, "± error"))], rows)
        yield (
            "<p>Errors are one standard error. The economic capital is the "
            f"{_NAMES[found.capital_measure]} less the expected loss, which is not subtracted "
            "from the other two.</p>"
        )
        for entry in found.entries:
            for title, header, lines, note in sections(entry, self.amount):
                yield f"<h2>{title}</h2>{_table(header, lines)}<p>{escaped(note)}</p>"

        yield "<h2>How large losses can be</h2>"
        marks = {
            f"{title} at {percent(at)}": figures[name].value
            for at, figures in list(found.totals.items())[:3]
            for name, title in _NAMES.items()
        }
        yield self.figure(plot_tail, found.curve, marks)
        yield "<p>Where no band shows, it is narrower than the line.</p>"
        for label in found.by:
            yield f"<h2>Expected shortfall at {level} by {escaped(label)}</h2>"
            yield self.figure(plot_contributions, found.shares, label, _GROUPS)
            yield f"<details><summary>The figures</summary>{self.largest(label, _LISTED)}</details>"
        yield f"<h2>The largest contributors at {level}</h2>"
        yield self.figure(plot_contributions, found.shares, None, _LARGEST)
        yield self.largest(None, _LARGEST)
        yield f"<h2>Concentration at {level}, against the Basel formula</h2>"
        yield from self.concentration()
        yield "<h2>To repeat this run</h2>"
        yield f'<div class="words">{table(["Setting", "Value"], found.settings)}</div>'

    def concentration(self) -> Iterator[str]:
        ladder, index = self.found.ladder, float(herfindahl_index(self.found.book))
        yield (
            "<p>The formula assumes one factor, infinitely small loans and its own corporate "
            "correlations. Each line drops a further assumption. No PD floor or maturity "
            "adjustment is applied, and expected loss is not subtracted.</p>"
        )
        if kinds := in_words(features(book := self.found.book)):
            horizon = (
                f", at their full exposure and up to time {min(book.times[-1], 1):g}"
                if book.times
                else ""
            )
            yield (
                f"<p>The formula has no {kinds}, so only the last line does. The others count the "
                f"long rows' own defaults{horizon}.</p>"
            )
        yield self.figure(plot_concentration, ladder)
        basel, titles = float(ladder["basel"].value), rung_titles(ladder)
        rows = [
            [titles[name], *self.pair(x), f"{float(x.value) / basel - 1:+z.1%}" if basel else ""]
            for name, x in ladder.items()
        ]
        yield _table(["", "VaR", "± error", "Against Basel"], rows)
        if index:
            yield f"<p>The Herfindahl index is {index:.3g}, as of {1 / index:,.0f} equal names.</p>"

    def largest(self, label: str | None, count: int) -> str:
        shares, sizes = self.found.shares, self.sizes
        columns, capital = shares._columns(label), self.found.capital_shares._columns(label)
        names, values = next(iter(columns.values())), columns["value"]
        gross = np.abs(sizes).sum()
        if label is not None:
            sizes = np.bincount(shares._groups(label)[1], sizes)
        order = largest_in_size(values, count)
        rows = [
            [
                str(names[i]) or "(none)",
                self.amount(sizes[i]),
                share(sizes[i], gross),
                self.amount(values[i]),
                self.amount(columns["error"][i]),
                share(values[i], values.sum()),
                self.amount(capital["value"][i]),
                self.amount(capital["error"][i]),
            ]
            for i in order
        ]
        header = [label or "Loan", "Exposure", "Of gross" if self.found.book.shorts else "Share"]
        header += ["ES contribution", "± error", "Share", "Capital", "± error"]
        if label is None and (contagion := self.found.entries[0].get("contagion")):
            caused = {x["row"] - 1: self.amount(x["es"]["value"]) for x in contagion["parents"]}
            rows = [[*row, caused.get(i, "")] for i, row in zip(order, rows, strict=True)]
            header.append("ES in others")
        return _table(header, rows)

    def amount(self, x: Any) -> str:
        return f"{float(x):z,.{self.places}f}"

    def pair(self, estimate: Estimate) -> tuple[str, str]:
        return self.amount(estimate.value), self.amount(estimate.error)

    def figure(self, plot: Callable[..., Any], *arguments: Any) -> str:
        """As SVG whose text is text, so that the browser has every script's letters."""
        matplotlib, text = optional("matplotlib", "plot"), io.StringIO()
        self.figures += 1
        with matplotlib.rc_context():
            matplotlib.rcdefaults()
            matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": str(self.figures)})
            figure = optional("matplotlib.figure", "plot").Figure()
            _set_margins(figure, plot(*arguments, ax=figure))
            unsaid = dict.fromkeys(["Creator", "Date", "Format", "Type"])
            figure.savefig(text, format="svg", metadata=unsaid)
        return text.getvalue()[text.getvalue().index("<svg") :]


def _set_margins(figure: Any, ax: Any) -> None:
    """Make room for the labels and the legend. A layout engine would draw them three times over."""
    measure = optional("matplotlib.textpath", "plot").text_to_path.get_text_width_height_descent

    def widest(texts: Any) -> float:
        return max(measure(x.get_text(), x.get_fontproperties(), False)[0] for x in texts)

    figure.set_layout_engine(None)
    width, height = _POINTS_PER_INCH * figure.get_size_inches()
    left = widest(ax.get_yticklabels()) + _EDGE + _LINE * bool(ax.get_ylabel())
    legend = ax.get_legend()
    right = _EDGE if legend is None else widest(legend.get_texts()) + 3 * _LINE
    box = left / width, 2 * _LINE / height, 1 - right / width, 1 - _EDGE / 2 / height
    figure.subplots_adjust(*box)


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return f'<div class="table">{table(header, rows)}</div>'
