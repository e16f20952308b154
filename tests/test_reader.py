import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc

BOOK = "id,ead,pd,lgd,sector,rho,region\n007,100,0.01,0.4,B,0.2,NA\nx,250,0.02,0.5,A,0.3,EU\n"
MATRIX = "sector,A,B,C\nC,0.2,0.3,1\nA,1,0.1,0.2\nB,0.1,1,0.3\n"
SORTED = [[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]]


@pytest.fixture
def read(tmp_path):
    def read(book, matrix=None):
        (tmp_path / "book.csv").write_bytes(book if isinstance(book, bytes) else book.encode())
        (tmp_path / "matrix.csv").write_text(matrix or "")
        return jc.read_portfolio(
            tmp_path / "book.csv", correlation=matrix and tmp_path / "matrix.csv"
        )

    return read


@pytest.mark.parametrize(
    "text",
    [
        BOOK,
        "\ufeff" + BOOK.replace("\n", "\r\n"),
        BOOK.replace("ead,pd,lgd", "EAD, Pd ,LGD"),
        BOOK.replace("\n", ",\n") + ",,,\n\n",
    ],
)
def test_columns_text_and_matrix(read, text):
    book = read(text, MATRIX)
    assert (book.ead.tolist(), book.lgd.tolist()) == ([100, 250], [0.4, 0.5])
    assert (book.ids, book.labels["region"]) == (("007", "x"), ("NA", "EU"))
    assert (book.factors, book.sector.tolist()) == (("A", "B", "C"), [1, 0])
    np.testing.assert_array_equal(book.correlation, SORTED)


def test_loadings_pick_their_part_of_the_matrix(read):
    book = read("ead,pd,loading_C,loading_A,count\n1,0.1,0.3,-0.4,7\n", MATRIX)
    assert (book.loadings.tolist(), book.lgd.tolist()) == ([[0.3, -0.4]], [1])
    assert (book.correlation.tolist(), book.count.tolist()) == ([[1, 0.2], [0.2, 1]], [7])


def test_sectors_that_look_like_numbers_are_names(read):
    book = read("ead,pd,rho,sector\n1,0.1,0.2,1\n1,0.1,0.2,0\n", ",1,0\n1,1,0.5\n0,0.5,1\n")
    assert book.sector.tolist() == [0, 1]


@pytest.mark.parametrize("indexed", [False, True])
def test_data_frames(indexed):
    loans = pd.DataFrame({"ead": [1.0, 2.0], "pd": 0.1, "rho": 0.2, "sector": ["C", "A"]})
    matrix = pd.DataFrame(SORTED, index=list("ABC"), columns=list("ABC")).iloc[::-1]
    book = jc.read_portfolio(loans, correlation=matrix if indexed else matrix.reset_index())
    assert (book.sector.tolist(), book.correlation.tolist()) == ([2, 0], SORTED)


@pytest.mark.parametrize(
    ("book", "matrix", "words"),
    [
        ("", None, "empty"),
        ("id,ead,pd,rho\n", None, "empty"),
        (BOOK.replace("0.02", ""), None, r"pd is empty in row 2 \(line 3\)"),
        (BOOK.replace("0.02", "2%"), None, "pd is '2%' in row 2"),
        (BOOK.replace("250", "nan"), None, r"ead is nan in row 2 \(id 'x'\)"),
        (BOOK.replace("250", "1,250"), None, "line 3 has 8 cells"),
        (BOOK.replace("x,", "007,"), None, "id '007' in row 2 .* repeats row 1"),
        (BOOK.replace("ead", "exposure"), None, "no column 'ead'"),
        (BOOK.replace("rho", "r2"), None, "no column 'rho'"),
        (BOOK.replace("region", "loading_1"), None, "both 'rho' and 'loading_1'"),
        (BOOK.replace("region", "PD"), None, "two columns"),
        (BOOK.replace("lgd", "Recovery"), None, "every LGD would be 1"),
        (BOOK.replace(",", ";"), None, "no commas"),
        (BOOK.encode("utf-16"), None, "not UTF-8"),
        (BOOK.replace(",B,", ",Z,"), MATRIX, r"sector 'Z' in row 1 \(id '007'\)"),
        (BOOK.replace("sector", "industry"), MATRIX, "no column 'sector'"),
        (BOOK, MATRIX.replace("\nC", "\nD"), "'C' does not name both"),
        (BOOK, MATRIX[:-12], "not a square"),
        (BOOK, MATRIX.replace("A,1,0.1", "A,1,0.7"), "row 'A', column 'B'.*symmetric"),
        ("ead,pd,loading_Q\n1,0.1,0.3\n", MATRIX, "'loading_Q' is not in"),
    ],
)
def test_bad_files_name_the_cause(read, book, matrix, words):
    with pytest.raises(ValueError, match=words):
        read(book, matrix)
