"""From the bytes of a text file to rows of cells: its encoding, and what separates the cells."""

import codecs
import collections
import contextlib
import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator
from typing import Any

# A line's number, and its cells.
Record = tuple[int, list[Any]]

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
LEGACY = "Windows-1252"
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
)
# What another script, or UTF-8 with a stray byte, looks like in the Western code page.
_GARBLED = re.compile("[\xa1-\xff]{4}|[\xc2\xc3][\xa1-\xbf]")
# It parts no cells, and stands for a file of one column.
_NONE = "\x1f"


def find_encoding(source: str, content: bytes, given: str | None) -> str:
    """What the file marks; else UTF-8 if it is that; else `given`, or the Western code page."""
    start = content[:400]
    marked = [name for mark, name in _MARKS if content.startswith(mark)]
    for offset, name in enumerate(("UTF-16-BE", "UTF-16-LE")):
        if start[offset::2].count(0) > len(start) / 4 > start[1 - offset :: 2].count(0):
            marked.append(name)
    try:
        codecs.lookup(given or LEGACY)
    except LookupError:
        raise ValueError(f"encoding is {given!r}: give a code page such as cp1251") from None
    if not marked and content.isascii() and b"\0" not in content:
        return "UTF-8"
    for name in marked[:1] or ["UTF-8", given or LEGACY]:
        with contextlib.suppress(UnicodeError, LookupError):
            text = content.decode(name)
            if "\0" in text:
                break
            if name != LEGACY or given or not _GARBLED.search(text):
                return name
    if b"\0" in content:
        raise ValueError(f"{source} is not a text table: save it as CSV, XLSX or Parquet")
    line = content.decode(errors="replace").partition("\ufffd")[0].count("\n") + 1
    raise ValueError(
        f"{source} is not UTF-8 in line {line}, and does not read as {given or LEGACY}: name its "
        "code page, as with encoding='cp1251', or save it as UTF-8"
    )


def read_records(source: str, content: bytes, encoding: str) -> tuple[str, Iterator[Record]]:
    """The separator, or "" for one column, and the rows that are not empty."""

    def lines() -> Iterator[str]:
        stream = io.TextIOWrapper(io.BytesIO(content), encoding, newline="")
        return itertools.chain([stream.readline().lstrip("\ufeff")], stream)

    sample = list(itertools.islice(lines(), 200))
    declared = re.fullmatch(r'"?sep=([\t;|,])"?\s*', sample[0], re.IGNORECASE)
    separator = declared[1] if declared else _find_separator(sample)

    def records() -> Iterator[Record]:
        reader = csv.reader(lines(), delimiter=separator, strict=True, skipinitialspace=True)
        try:
            for cells in itertools.islice(reader, bool(declared), None):
                if any(map(str.strip, cells)):
                    yield reader.line_num, cells
        except csv.Error as error:
            raise ValueError(
                f"{source}: line {reader.line_num} is not CSV ({error}): check its quotes"
            ) from None

    return separator.replace(_NONE, ""), records()


def _find_separator(sample: list[str]) -> str:
    """The one that gives most rows one width, under something like a header."""

    def agreement(separator: str) -> int:
        try:
            rows = list(csv.reader(sample, delimiter=separator, skipinitialspace=True))
        except csv.Error:
            return 0
        widths = collections.Counter(len(row) for row in rows if len(row) > 1)
        if not widths:
            return 0
        count, parted = max(widths.values()), [row for row in rows if row[1:]]
        # One column with decimal commas has no parted row with a name in it.
        named = not parted[0][0] or any(re.search(r"[^\W\deE]", "".join(row)) for row in parted)
        return count * named

    best = max(SEPARATORS, key=agreement)
    return best if agreement(best) else _NONE


def tidy(cell: Any) -> str:
    """A cell as text, without stray spaces or a spreadsheet's wrapping."""
    if not isinstance(cell, str):
        whole = isinstance(cell, float) and cell.is_integer()
        return "" if cell is None or cell != cell else str(int(cell) if whole else cell)
    text = cell.strip()
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.strip("\u200b\ufeff").strip().replace("\xa0", " "))
    return text[2:-1] if text.startswith('="') and re.fullmatch('="[^"]*"', text) else text


def folded(name: str) -> str:
    """What two spellings of one name share, whatever their case and spaces."""
    return " ".join(name.casefold().split())


def unaccented(text: str) -> str:
    """Without accents, and with full-width letters and signs as the ordinary ones."""
    if text.isascii():
        return text
    return "".join(x for x in unicodedata.normalize("NFKD", text) if not unicodedata.combining(x))
