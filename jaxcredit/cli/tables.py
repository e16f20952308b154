"""The result of `jaxcredit risk`, for people to read."""

import math
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from jaxcredit.cli.book import describe_supplied
from jaxcredit.measures.display import percent, places_for, printable


def print_result(result: dict[str, Any]) -> None:
    """Print the object that `--json` would, as tables."""
    console = Console(markup=False, emoji=False, highlight=False)
    # Tables overrun a narrow terminal rather than lose digits.
    wide = Console(markup=False, emoji=False, highlight=False, width=1000)
    levels = result["levels"]
    places = places_for(max(level["es"]["value"] for level in levels))

    def amounts(estimate: dict[str, float]) -> list[str]:
        return [f"{estimate[part]:,.{places}f}" for part in ("value", "error")]

    settings = "".join(f", {name} {value}" for name, value in result["model_settings"].items())
    model = f"model {result['model']}{settings}"
    rows, factors = (
        f"{result[n + 's']:,} {n}{'s' * (result[n + 's'] != 1)}" for n in ("row", "factor")
    )
    console.print(f"{rows}, {factors}, {model}, seed {result['seed']}")
    console.print(
        f"Exposure {result['exposure']:,.{places}f}, "
        f"expected loss {result['expected_loss']:,.{places}f}"
    )
    for line in describe_supplied(result):
        console.print(printable(line))

    table = _table("Level", "VaR", "± error", "ES", "± error")
    for level in levels:
        table.add_row(percent(level["level"]), *amounts(level["var"]), *amounts(level["es"]))
    wide.print(table)

    for level in levels:
        for label, groups in level.get("by", {}).items():
            table = _table(
                f"{printable(label)} at {percent(level['level'])}",
                "VaR",
                "± error",
                "ES",
                "± error",
                "of ES",
            )
            total = level["es"]["value"] or math.inf
            for name, group in sorted(groups.items(), key=lambda item: -item[1]["es"]["value"]):
                share = f"{group['es']['value'] / total:.1%}"
                table.add_row(printable(name), *amounts(group["var"]), *amounts(group["es"]), share)
            wide.print(table)

    console.print("Errors are one standard error.")
    for level in levels:
        for name, title in (("var", "VaR"), ("es", "ES")):
            console.print(
                f"{title} at {percent(level['level'])} by {level[name]['method']}.", style="dim"
            )


def _table(first: str, *numbers: str) -> Table:
    table = Table(first, box=box.SIMPLE_HEAD)
    for header in numbers:
        table.add_column(header, justify="right")
    return table
