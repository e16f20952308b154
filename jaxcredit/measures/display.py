"""Results as data frames and HTML tables. Text from a user's file is always escaped."""

import html
import importlib
import math
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

_SHOWN = 10  # Rows in a notebook's table, so that a large book does not flood the page.


def optional(module: str, extra: str) -> Any:
    """Import an optional dependency, or name the package's extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ImportError(f"this needs {package}: install it, or the extra '{extra}'") from None


def data_frame(columns: Mapping[str, Any]) -> Any:
    """A pandas data frame of these columns."""
    return optional("pandas", "frames").DataFrame(columns)


def printable(text: Any) -> str:
    """The text with escapes in place of control characters, line breaks and direction marks."""
    hidden = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(ascii(x)[1:-1] if unicodedata.category(x) in hidden else x for x in str(text))


def escaped(text: Any) -> str:
    """The printable text, escaped for HTML."""
    return html.escape(printable(text))


def places_for(largest: float) -> int:
    """The decimal places that give a number of this size six digits."""
    return max(0, 5 - math.floor(math.log10(largest))) if 0 < largest < math.inf else 0


def percent(level: float) -> str:
    """A confidence level as a percentage, such as "99.9%"."""
    return f"{100 * level:.10g}%"


def table(header: Sequence[str], rows: Iterable[Sequence[str]], caption: str = "") -> str:
    """An HTML table of text."""

    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escaped(x)}</{tag}>" for x in cells) + "</tr>"

    below = f'<caption style="caption-side:bottom">{escaped(caption)}</caption>' * bool(caption)
    body = "\n".join(line("td", row) for row in rows)
    return f"<table>{below}<thead>{line('th', header)}</thead><tbody>\n{body}</tbody></table>"


def html_table(columns: Mapping[str, np.ndarray], caption: str) -> str:
    """The first rows of some columns, for a notebook."""

    def cell(name: str, x: Any) -> str:
        if not isinstance(x, float):
            return str(x)
        if name == "error" and x < 100:
            return f"{x:.2g}"
        return f"{x:,.0f}" if 1e5 <= abs(x) < 1e15 or name == "error" else f"{x:,.6g}"

    rows = zip(*([cell(name, x) for x in xs[:_SHOWN]] for name, xs in columns.items()), strict=True)
    count = len(columns["value"])
    more = f"The first {_SHOWN} of {count:,} rows. " * (count > _SHOWN)
    # A notebook would typeset whatever stands between two dollar signs.
    inner = table(list(columns), rows, more + caption.partition("\n")[0])
    return f'<div class="tex2jax_ignore mathjax_ignore">{inner}</div>'
