"""The array operations on regular text agree with the `csv` module and with `float`."""

import csv
import io

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcredit.io import regular

TEXT = np.dtypes.StringDType()


def by_csv(text):
    rows = csv.reader(io.StringIO(text, newline=""), strict=True, skipinitialspace=True)
    return [[cell.strip() for cell in row] for row in rows if any(map(str.strip, row))][1:]


def by_arrays(text, width):
    columns = regular.split_columns(text.encode(), 1, ",", width)
    return columns and np.strings.strip(np.column_stack(columns)).tolist()


def test_many_blocks_with_quotes_accents_and_empty_cells(monkeypatch):
    monkeypatch.setattr(regular, "_BLOCK", 64)
    text = "a,b,c\r\n" + "".join(f'{7**i},"é, {i}",{"x" * (i % 3)}\r\n' for i in range(50)) + "\r\n"
    assert by_arrays(text, 3) == by_csv(text)


def test_irregular_text_gives_the_same_cells_or_none():
    rng, taken = np.random.default_rng(0), 0
    cells = ["1", "ab", "", " ", '"x,y"', '""', 'a"b', '"a""b"', '"a\nb"', ' "a,b"', "é", "\r", ","]
    for _ in range(500):
        rows = rng.choice(cells, (2, 2), p=[0.2, 0.2] + [0.6 / 11] * 11)
        text = "a,b\n" + "\n".join(map(",".join, rows))
        if found := by_arrays(text, 2):
            taken += 1
            assert found == by_csv(text)
    assert 50 < taken < 450


@settings(max_examples=50)
@given(st.lists(st.tuples(st.integers(0, 10**15 - 1), st.integers(0, 15)), min_size=1))
def test_decimals_are_rounded_as_float_rounds_them(numbers):
    texts = [f"{str(x)[:point]}.{str(x)[point:]}" for x, point in numbers]
    assert regular.plain_decimals(np.array(texts, TEXT), ".").tolist() == list(map(float, texts))


def test_anything_else_is_left_to_float():
    others = ["", ".", "-1", "1e3", "1.2.3", "1,5", "1 2", "5%", "1" * 16, "0." + "1" * 14 + "0x"]
    for texts in (others, ["1€"]):
        assert np.isnan(regular.plain_decimals(np.array(texts, TEXT), ".")).all()
