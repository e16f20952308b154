"""The result of `jaxcredit risk`, for people to read."""

import math
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table


def print_result(result: dict[str, Any]) -> None:
    """Print the object that `--json` would, as tables."""
    console = Console(markup=False, emoji=False, highlight=False)
    # Tables overrun a narrow terminal rather than lose digits.
    wide = Console(markup=False, emoji=False, highlight=False, width=1000)
    levels = result["levels"]
    # Six digits of the largest figure, and as many places in all the others.
    largest = max(level["es"]["value"] for level in levels)
    places = max(0, 5 - math.floor(math.log10(largest))) if largest > 0 else 0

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

    table = _table("Level", "VaR", "± error", "ES", "± error")
    for level in levels:
        table.add_row(_percent(level), *amounts(level["var"]), *amounts(level["es"]))
    wide.print(table)

    for level in levels:
        for label, groups in level.get("by", {}).items():
            table = _table(
                f"{_printable(label)} at {_percent(level)}",
                "VaR",
                "± error",
                "ES",
                "± error",
                "of ES",
            )
            total = level["es"]["value"] or math.inf
            for name, group in sorted(groups.items(), key=lambda item: -item[1]["es"]["value"]):
                share = f"{group['es']['value'] / total:.1%}"
                table.add_row(
                    _printable(name), *amounts(group["var"]), *amounts(group["es"]), share
                )
            wide.print(table)

    console.print("Errors are one standard error.")
    for level in levels:
        for name, title in (("var", "VaR"), ("es", "ES")):
            console.print(f"{title} at {_percent(level)} by {level[name]['method']}.", style="dim")


def _table(first: str, *numbers: str) -> Table:
    table = Table(first, box=box.SIMPLE_HEAD)
    for header in numbers:
        table.add_column(header, justify="right")
    return table


def _percent(level: dict[str, Any]) -> str:
    return f"{100 * level['level']:.10g}%"


def _printable(text: str) -> str:
    """A label from a file must not drive the terminal."""
    return text if text.isprintable() else repr(text)
