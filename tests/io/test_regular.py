"""The array operations on regular text agree with the `csv` module and with `float`."""

import csv
import io
from decimal import Context, Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcredit.io import packed, regular
from jaxcredit.io.decimals import long_decimals, plain_decimals
from jaxcredit.io.text import tidy


def by_csv(text):
    rows = csv.reader(io.StringIO(text, newline=""), strict=True, skipinitialspace=True)
    return [[cell.strip() for cell in row] for row in rows if any(map(str.strip, row))][1:]


def by_arrays(text, width):
    columns = regular.split_columns(text.encode(), 1, ",", width)
    return columns and np.strings.strip(np.column_stack(list(map(np.asarray, columns)))).tolist()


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
    assert plain_decimals(np.array(texts, "S"), ".").tolist() == list(map(float, texts))


def test_anything_else_is_left_to_float():
    others = ["", ".", "-1", "1e3", "1.2.3", "1,5", "1 2", "5%", "1" * 16, "0." + "1" * 14 + "0x"]
    assert np.isnan(plain_decimals(np.array([x.encode() for x in [*others, "1€"]]), ".")).all()


def test_decimals_of_every_length_with_the_mark_in_every_place():
    rng, texts = np.random.default_rng(0), []
    for length in range(1, 16):
        numbers = [*rng.integers(10**length, size=300), 0, 1, 10**length - 1, 10 ** (length - 1)]
        for digits in (f"{x:0{length}}" for x in numbers):
            texts += [digits, *(f"{digits[:i]}.{digits[i:]}" for i in range(length + 1))]
    assert plain_decimals(np.array(texts, "S"), ".").tolist() == list(map(float, texts))


def test_long_decimals_are_rounded_as_float_rounds_them():
    floats = np.exp(np.random.default_rng(0).uniform(-9, 41, 20_000)).tolist()
    floats += [2.0**k for k in range(-13, 59)] + [np.nextafter(2.0**k, 0) for k in range(-13, 59)]
    # The middles between neighbouring floats are the hardest to round.
    middles = [(Decimal(x) + Decimal(np.nextafter(x, np.inf))) / 2 for x in floats]
    for digits in (16, 17, 18):
        texts = [f"{Context(digits).plus(Decimal(x)):f}" for x in floats + middles]
        found, truth = long_decimals(np.array(texts, "S"), "."), np.array(list(map(float, texts)))
        assert (found == truth)[~np.isnan(found)].all() and np.isnan(found).mean() < 0.1


def test_long_decimals_leave_what_they_cannot_round_or_read():
    others = ["9007199254740993", "1" * 19, "0." + "0" * 22 + "1", "", ".", "1.2.3", "1e3", "-1"]
    assert np.isnan(long_decimals(np.array(others, "S"), ".")).all()


@pytest.mark.parametrize("golden", [packed._GOLDEN, np.uint64(0)], ids=["hashed", "all collide"])
@pytest.mark.parametrize("values", [3, 200, 10**9])
def test_text_is_right_whatever_the_hashes(monkeypatch, golden, values):
    monkeypatch.setattr(packed, "_GOLDEN", golden)
    monkeypatch.setattr(packed, "_ROWS_AT_A_TIME", 64)
    texts = [f"a long name {x}" for x in np.random.default_rng(0).integers(values, size=500)]
    for last in ("new", texts[0], texts[0] + " ", f'="{texts[0]}"', "e\u0301\u00a0", ""):
        expected = list(map(tidy, [*texts, last]))
        found = packed.Packed(np.array([x.encode() for x in [*texts, last]], "S32")).tidied()
        assert list(found.cells) == expected and found.cells.distinct() == set(expected)
        assert all(text in found.content for text in expected)
        assert found.all_differ == (values == 10**9 and last == "new" and golden != 0)
