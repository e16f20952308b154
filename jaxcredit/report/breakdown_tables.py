"""The tables of migration, default times and links, for the terminal and the page alike."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from jaxcredit.measures.display import percent

_ERROR = "± error"
# The most parents or guarantors in a table. The JSON object has them all.
_PARENTS = 15
# By its key in the JSON object: a table's title, its first two headers, and its note.
_LINKS = {
    "contagion": (
        "Losses that parents cause in others",
        "Parent",
        "Dependants",
        "The expected loss is what contagion adds to the dependants'. The ES is what it adds to "
        "first order: the contagion times the ES's derivative in it. Both are already in the "
        "dependants' own figures.",
    ),
    "guarantees": (
        "Losses that guarantors take from others",
        "Guarantor",
        "Loans",
        "The expected loss is what the guarantees change in that of the loans. The ES is what they "
        "change to first order: the cover times the ES's derivative in it. Both are already in the "
        "loans' own figures.",
    ),
}


class Section(NamedTuple):
    """A table of text, with its title and the words that explain it."""

    title: str
    header: list[str]
    rows: list[list[str]]
    note: str


def sections(entry: Mapping[str, Any], amount: Callable[[float], str]) -> Iterator[Section]:
    """Those that one level of the command's JSON object has. `amount` writes a sum of money."""
    level, es = percent(entry["level"]), entry["es"]["value"]

    def pair(figure: Mapping[str, float]) -> list[str]:
        return [amount(figure["value"]), amount(figure["error"])]

    def with_share(figure: Mapping[str, float]) -> list[str]:
        return [*pair(figure), share(figure["value"], es)]

    if split := entry.get("es_split"):
        yield Section(
            f"Default and migration at {level}",
            ["Cause", "ES", _ERROR, "of ES"],
            [[name.capitalize(), *with_share(x)] for name, x in split.items()],
            "Each is the mean loss from that cause in the ES's tail. Upgrades count as gains.",
        )
    if horizons := entry.get("horizons"):
        yield Section(
            f"By horizon at {level}",
            ["Up to time", "Expected loss", "VaR", _ERROR, "ES", _ERROR, "Capital", _ERROR],
            [
                [f"{x['time']:g}", amount(x["expected_loss"])]
                + [cell for name in ("var", "es", "economic_capital") for cell in pair(x[name])]
                for x in horizons
            ],
            "Each line counts the defaults up to that time, at the same confidence level. "
            + "Only the last has migration. " * bool(split)
            + _beyond(horizons[-1], amount),
        )
    for key, (title, cause, counted, note) in _LINKS.items():
        if whole := entry.get(key):
            causes = whole[f"{cause.lower()}s"]
            shown = [(str(x["id"]), x) for x in causes[:_PARENTS]]
            rows = [
                [name, f"{x['dependants']:,}", amount(x["expected_loss"]), *with_share(x["es"])]
                for name, x in (*shown, (f"All {len(causes):,}", whole))
            ]
            header = [cause, counted, "Expected loss", "ES", _ERROR, "of ES"]
            yield Section(f"{title} at {level}", header, rows, note)


def _beyond(last: Mapping[str, Any], amount: Callable[[float], str]) -> str:
    """Whether the loss to the last time is that of the loans' whole lives."""
    time, exposure = f"year {last['time']:g}", last["exposure_beyond"]
    if exposure is None:
        return f"The book gives no maturities, and no loss after {time} is counted."
    if exposure > 0:
        return f"An exposure of {amount(exposure)} runs on past {time}; its later loss is left out."
    return f"No exposure runs on past {time}, so the last line has the lifetime expected loss."


def share(part: float, total: float) -> str:
    """In percent. Nothing unless the total is above 0, where a share has the part's sign."""
    return f"{part / total:z.1%}" if total > 0 else ""
