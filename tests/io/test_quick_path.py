"""Seeded random tapes give one book, or one refusal, by array operations and by `csv`."""

import collections
import itertools

import numpy as np
import pytest

from jaxcredit.book import missing
from jaxcredit.io import decimals, numbers, packed, regular, sources
from jaxcredit.io.portfolio import Layout, read_book
from jaxcredit.io.reading import Reading

MATRIX = {"": ["Oil", "Öl"], "Oil": [1, 0.5], "Öl": [0.5, 1]}
FORMATS = "{:.4f}", "{:.3f}", "{!r}", "{:.13f}", "{:.2e}", "{:.2%}", "{:+.2f}", " {:.2f} "
AMOUNTS = "{:.0f}", "{:.2f}", "{!r}", "{:.7f}", "{:.3f}", "{:,.2f}", "${:,.0f}", "{:,.1f} €"
ODD_NUMBERS = (
    *("", " ", "NA", "-", "#N/A", "#REF!", "nan", "inf", "1e999", "1_0", "0x1", "1..2", ".", "-0"),
    *(".5", "1.", "1,000", "0.5%", "5 %", "5%%", "%", "5\t%", "€1", "\uff11", "(1)", "1 0", "-1"),
    *("0" * 17, "0.1234567890123456789", '="0.1"', "\u00a00.1", "1e-3", "--1", "1-"),
)
ODD_TEXTS = (
    *("", " ", "L1", "L1 ", " L1", '="L1"', "L1\u00a0", "oil", "O\u0308l", "#REF!", "Err:502"),
    *("Total", "n/a", "007", "a,b", 'a"b', "a\nb", "x" * 300, "JPY", "\x1c", "\u2028", "\ufeff"),
)
ENDINGS = "", "\n", "\r\n", "\n\n", "\r", "\r\r\n", "\n \n"


def tape(rng):
    """A file's bytes. Most have a few odd cells or lines."""
    rows, pick = int(rng.choice([1, 3, 12, 40])), lambda x: x[rng.integers(len(x))]
    separator, mark = pick([",.", ",.", ";,", "\t.", ",,"])
    marks = str.maketrans(".,", ".," if mark == "." else ",.")

    def written(values, form):
        return [form.format(x).translate(marks) for x in values.tolist()]

    amounts = pick(AMOUNTS)
    figures = {"ead": written(rng.lognormal(pick([2, 18]), 2, rows), amounts)}
    for name in ("pd", "lgd", "rho"):
        figures[name] = written(rng.uniform(0, 0.3, rows), pick(FORMATS))
    texts = {
        "id": [pick(["L{}", "L{}", "a long id, number {}"]).format(i) for i in range(rows)],
        "sector": [pick(MATRIX[""]) for _ in range(rows)],
        pick(["desk", "rating", "currency"]): ["EUR"] * rows,
        pick(["note", "obligor", "Company"]): [str(7 * i) for i in range(rows)],
    }
    for _ in range(pick([0, 1, 1, 2])):
        columns, odd = pick([(figures, ODD_NUMBERS), (texts, ODD_TEXTS)])
        pick(list(columns.values()))[rng.integers(rows)] = pick(odd)

    def cell(text):
        is_special = quotes_all or {separator, '"', "\n"} & set(text)
        return '"' + text.replace('"', '""') + '"' if is_special else text

    quotes_all, columns = rng.random() < 0.2, [[k, *x] for k, x in (figures | texts).items()]
    columns = [columns[i] for i in rng.permutation(len(columns))]
    lines = [separator.join(map(cell, row)) for row in zip(*columns, strict=True)]
    if rng.random() < 0.2:
        lines.insert(rng.integers(len(lines)), pick(["", "Loans", separator * 7, "a\rb"]))
    text = pick(["\n", "\r\n"]).join(lines) + pick(ENDINGS)
    return text.encode(pick(["utf-8", "utf-8", "utf-8-sig", "utf-16"]))


def outcome(path, layout):
    """Everything that a user could see. Numbers are compared bit for bit."""
    try:
        book = read_book(path, layout, reading := Reading())
    except ValueError as error:
        return str(error)
    arrays = book.ead, book.pd, book.lgd, book.rho, book.count, book.sector
    bits = [None if x is None else np.asarray(x).tobytes() for x in arrays]
    return bits, book.ids, dict(book.labels), dict(book.filled), reading.notes, reading.doubts


@pytest.mark.parametrize("tapes", [150, pytest.param(800, marks=pytest.mark.slow)])
def test_the_quick_path_changes_no_book_and_no_message(tmp_path, monkeypatch, tapes):
    rng, path, seen = np.random.default_rng(tapes), tmp_path / "book.csv", collections.Counter()
    # Small blocks, so that small files have several.
    monkeypatch.setattr(regular, "_BLOCK", 700)
    monkeypatch.setattr(decimals, "_ROWS_AT_A_TIME", 16)
    monkeypatch.setattr(packed, "_ROWS_AT_A_TIME", 16)
    monkeypatch.setattr(packed, "_LEAST_ROWS", 2)
    monkeypatch.setattr(numbers, "_SAMPLE", 8)

    def recorded(*arguments):
        splits.append(regular.split_columns(*arguments))
        return splits[-1]

    monkeypatch.setattr(sources, "split_columns", recorded)
    for _ in range(tapes):
        path.write_bytes(tape(rng))
        fill = {"pd": 0.01, "lgd": 0.45, "rho": 0.2} if rng.random() < 0.5 else None
        layout, splits = Layout(MATRIX if rng.random() < 0.5 else None, fill=fill), []
        quick = outcome(path, layout)
        with monkeypatch.context() as general:
            general.setattr(sources, "split_columns", lambda *_: None)
            general.setattr(numbers, "_decimals", lambda x, _: np.full(len(x), np.nan))
            assert quick == outcome(path, layout), path.read_bytes()
        if any(splits):
            seen["refused" if isinstance(quick, str) else "read"] += 1
    assert seen["read"] > 0.3 * tapes and seen["refused"] > 0.1 * tapes


@pytest.mark.parametrize("mark", numbers.MARKS)
def test_cells_of_one_pattern_are_read_as_each_would_be_alone(monkeypatch, mark):
    monkeypatch.setattr(packed, "_LEAST_ROWS", 1)
    rng = np.random.default_rng(0)
    forms = "#", "#.#", "#,#", "#,###", "##.###,#", "#,###.##", "# ###.#", "#'###", "#,##,###", ".#"
    forms += "#.#e#", "#e-#", "#\uff0e#", "#.#\uff11", "#.#\uff25#", "#" * 16, "#\u00a0###"
    around = "{}", "-{}", "({})", "{}%", "{} bp", "Fr. {}", "{} kr.", "\u2212€{}", "{}EUR", '="{}"'
    texts = [
        outer.format("".join(rng.choice(list("0159")) if x == "#" else x for x in form))
        for form, outer, _ in itertools.product(forms, around, range(8))
    ]
    cells = packed.Packed(np.array([text.encode() for text in texts], "S32"))
    values, signs = numbers._by_pattern(cells, mark)
    rows = np.flatnonzero(~np.isnan(values))
    assert len(rows) > 0.15 * len(texts)
    alone, own_signs = numbers.parse(np.array(texts, object)[rows], mark)
    assert values[rows].tobytes() == alone.tobytes() and [signs[i] for i in rows] == own_signs


def test_negative_numbers_are_those_of_float():
    texts = ["-0", "-.5", "-12.25", "-123456789012345", "-1e-3", "-0.12345678901234567", "7"]
    found = numbers.bare_numbers(packed.Packed(np.array(texts, "S24")), ".")
    assert found.tobytes() == np.array(list(map(float, texts))).tobytes()


def test_no_mark_for_a_missing_borrower_passes_for_an_ordinary_id():
    for name in [*missing._GAPS, "ND-2", "(n.d. 5)", "-1", "99999", "000", "Unknown"]:
        assert missing.borrower_names([name] * 2, "obligor", str)[1] or len(name) == 2, name
    with pytest.raises(ValueError, match="lost digits"):
        missing.borrower_names(["9.0072E+15"] * 2, "obligor", str)
