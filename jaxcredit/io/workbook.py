"""Named columns of raw cells from a workbook, with its merged cells and its error values."""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import numpy as np

from jaxcredit.io.cells import Cells, Recognise, from_records
from jaxcredit.io.text import tidy

# Stands for a formula whose result was never stored, as in a workbook that a program wrote.
UNCALCULATED = "#UNCALCULATED!"
_MAY_BE_BROKEN = re.compile(rb"""t=["']e["']|<(?:\w+:)?f[ >/]""")


def from_workbook(
    path: str, sheet: str | None, content: bytes, recognise: Recognise | None
) -> Cells:
    """The columns of the named sheet, or of the only one that has data."""
    source = path if sheet is None else f"{path}#{sheet}"
    name, cells = _open_sheet(source, path, sheet, content)
    rows = cells.to_python(skip_empty_area=False)
    xml = _sheet_xml(content, name)
    for row, column, error in _broken_cells(xml or b""):
        rows += [[] for _ in range(row + 1 - len(rows))]
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = error
    width = max(map(len, rows))
    padded = (row + [""] * (width - len(row)) for row in rows)
    records = ((line, row) for line, row in enumerate(padded, 1) if any(map(tidy, row)))
    found = from_records(source, f"the sheet {name!r}", records, recognise, object)
    found = _unmerged(found, rows, cells.merged_cell_ranges or [])
    return found._replace(workbook="other" if xml is None else "XLSX")


def column_letters(place: int) -> str:
    """A for 0, and AA for 26."""
    return (column_letters(place // 26 - 1) if place >= 26 else "") + chr(ord("A") + place % 26)


def _open_sheet(source: str, path: str, sheet: str | None, content: bytes) -> tuple[str, Any]:
    import python_calamine as calamine

    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        shown = calamine.SheetVisibleEnum.Visible
        sheets = {
            x.name: book.get_sheet_by_name(x.name)
            for x in book.sheets_metadata
            if x.typ == calamine.SheetTypeEnum.WorkSheet
            and (x.visible == shown if sheet is None else x.name.casefold() == sheet.casefold())
        }
    except calamine.CalamineError as error:
        raise ValueError(
            f"{source} is not a workbook that opens ({error}): save it as XLSX with no password"
        ) from None
    filled = [name for name, cells in sheets.items() if cells.height]
    if len(filled) != 1:
        names = filled or book.sheet_names
        raise ValueError(
            f"{source} has the sheets {', '.join(map(repr, names))}: name one that has data, as in "
            f"'{path}#{names[0]}'"
            + f", and any sheet of borrowers with borrowers='{path}#SHEET'"
            * (len(filled) > 1)
        )
    return filled[0], sheets[filled[0]]


def _sheet_xml(content: bytes, sheet: str) -> bytes | None:
    """A sheet as an XLSX file stores it; None for a workbook of another format."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
            entry = next(x for x in sheets if x.get("name") == sheet)
            link = next(value for key, value in entry.items() if key.endswith("}id"))
            links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
            target = next(x.attrib["Target"] for x in links if x.get("Id") == link)
            return archive.read(posixpath.normpath(posixpath.join("/xl", target))[1:])
    except (zipfile.BadZipFile, ElementTree.ParseError, KeyError, StopIteration):
        return None


def _broken_cells(xml: bytes) -> Iterator[tuple[int, int, str]]:
    """The row, column and text of each error value. Calamine reads them all as empty."""
    if not _MAY_BE_BROKEN.search(xml):
        return
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.rpartition("}")[2] != "row":
            continue
        # A row or cell with no address follows the one before it.
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element:
            column = _column_place(cell.attrib["r"]) if "r" in cell.attrib else column + 1
            stored = {part.tag.rpartition("}")[2]: part.text for part in cell}
            if cell.get("t") == "e":
                yield row, column, stored.get("v") or UNCALCULATED
            elif "f" in stored and not stored.get("v") and cell.get("t", "n") == "n":
                yield row, column, UNCALCULATED
        element.clear()


def _column_place(address: str) -> int:
    place = 0
    for letter in address.rstrip("0123456789"):
        place = 26 * place + ord(letter) - ord("A") + 1
    return place - 1


def _unmerged(cells: Cells, rows: list[list[Any]], ranges: list[Any]) -> Cells:
    """Copy each merged cell's value, which only its top left corner holds, to all of it."""
    lines, merged = np.asarray(cells.lines), dict[int, list[int]]()
    for (top, left), (bottom, right) in ranges:
        if top >= len(rows) or left >= len(rows[top]) or not tidy(value := rows[top][left]):
            continue
        if top < cells.header_line:
            # In a header of two rows, some names span both. A title is not copied.
            if bottom + 1 >= cells.header_line:
                cells.names[left] = tidy(value)
            continue
        start, stop = np.searchsorted(lines, [top + 1, bottom + 2])
        for place in range(left, min(right + 1, len(cells.columns))):
            copies = slice(start + (place == left), stop)
            cells.columns[place][copies] = value
            merged.setdefault(place, []).extend(lines[copies].tolist())
    return cells._replace(merged=merged)
