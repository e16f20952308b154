import jax
import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc

GOOD = {"ead": [1.0, 2.0, 3.0], "pd": 0.01, "rho": 0.2}
TWO = [[1.0, 0.5], [0.5, 1.0]]
SECTORS = {"sector": [0, 1, 1]}
CONTRADICTORY = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"ead": [1, np.nan, 3]}, r"ead is nan in row 2 \(index 1\): give a finite"),
        ({"ead": [1, 2, -3], "ids": list("abc")}, r"ead is -3 in row 3 \(id 'c'\)"),
        ({"ead": [1, np.inf, 3]}, "ead is inf in row 2"),
        ({"ead": ["a", 2, 3]}, "ead is not numeric"),
        ({"ead": []}, "ead is empty"),
        ({"ead": np.ones((3, 2))}, r"ead has shape \(3, 2\)"),
        ({"pd": [0.1, -0.1, 0.1]}, "pd is -0.1 in row 2"),
        ({"pd": [0.1, 0.1, 1.5]}, "pd is 1.5 in row 3.*0.015"),
        ({"pd": [0.1, 0.1]}, "pd has length 2 but ead has length 3"),
        ({"lgd": 45}, r"lgd is 45 in row 1 .*\(and 2 more\).*0.45"),
        ({"rho": [0.1, 1.2, 0.1]}, "rho is 1.2 in row 2"),
        ({"rho": None}, "either rho or loadings"),
        ({"loadings": 0.3}, "either rho or loadings"),
        ({"rho": None, "loadings": [[0.1, 0.1], [0.8, 0.8], [0, 0]]}, "variance.* 1.28 in row 2"),
        ({"rho": None, "loadings": [[0.6, 0.6]] * 3, "correlation": TWO}, "variance.* 1.08"),
        ({"rho": None, "loadings": [[0, 0], [0, 0], [0, np.nan]]}, "loadings is nan in row 3"),
        ({"rho": None, "loadings": np.zeros((2, 3))}, "loadings has length 2"),
        ({"rho": None, "loadings": np.zeros((3, 3)), "correlation": TWO}, "correlation has shape"),
        ({"count": [1, 2.5, 1]}, "count is 2.5 in row 2.*whole number"),
        ({"correlation": TWO}, "needs sector"),
        ({"sector": [0, 1, 2], "correlation": TWO}, "sector is 2 in row 3.*from 0 to 1"),
        ({"sector": [0, -1, 1], "correlation": TWO}, "sector is -1 in row 2"),
        ({"sector": list("aab"), "correlation": TWO}, "pass factors="),
        ({"sector": list("abc"), "correlation": TWO, "factors": "ab"}, "sector 'c' in row 3"),
        (SECTORS | {"correlation": TWO, "factors": ["1", "2"]}, "names or positions"),
        (SECTORS | {"correlation": [[1, 0.5], [0.4, 1]]}, "symmetric"),
        (SECTORS | {"correlation": [[0.9, 0.5], [0.5, 1]]}, "1 on the diagonal"),
        (SECTORS | {"correlation": [[1, 1.5], [1.5, 1]]}, "between -1 and 1"),
        (SECTORS | {"correlation": [[1, np.nan], [np.nan, 1]]}, "correlation is nan"),
        (SECTORS | {"correlation": [[1, 0.5, 0], [0.5, 1, 0]]}, "square"),
        (SECTORS | {"correlation": CONTRADICTORY}, "not positive semidefinite"),
    ],
)
def test_bad_books_get_one_line_with_the_place_and_a_remedy(changes, words):
    with pytest.raises(ValueError, match=words) as caught:
        jc.value_at_risk(jc.Portfolio(**GOOD | changes), 0.99)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda book: jc.value_at_risk(book, 99.9), "level is 99.9.*0.999"),
        (lambda book: jc.expected_shortfall(book, [0.9, 1.0]), "level is 1"),
        (lambda book: jc.value_at_risk(book, []), "level is empty"),
        (lambda book: jc.tail_probability(book, np.nan), "loss is nan"),
        (lambda book: jc.es_contributions(book), "either level or loss"),
        (lambda book: jc.var_contributions(book, 0.9, loss=1.0), "either level or loss"),
        (lambda book: jc.es_contributions(book, 0.9, inclusive=True), "inclusive"),
        (lambda book: jc.value_at_risk(book, 0.9, key=1), "jax.random.key"),
        (lambda book: jc.value_at_risk(book, 0.9, model="t"), "model is 't'"),
        (lambda book: jc.value_at_risk(book, 0.9, method=jc.Auto), "Auto()"),
        (lambda book: jc.value_at_risk("book.csv", 0.9), "read_portfolio"),
        (lambda book: book.replace(exposure=1), "no 'exposure'"),
        (lambda book: book.replace(ead=[1.0, 2.0]), "length"),
        (lambda book: jax.grad(lambda w: book.replace(ead=w).ead.sum())(-book.ead), "ead is -1"),
        (lambda book: jc.expected_loss(jax.tree.map(lambda x: x - 1.5, book)), "ead is -0.5"),
        (lambda _: jc.StudentT(0), "df is 0"),
        (lambda _: jc.StudentT([3, 4]), "single number"),
        (lambda _: jc.Auto(rtol=2), "rtol is 2"),
        (lambda _: jc.Auto(max_evaluations=10), "2048 or more"),
        (lambda _: jc.Auto(exact="no"), "exact is 'no'"),
        (lambda _: jc.MonteCarlo(samples=0), "samples is 0"),
        (lambda _: jc.read_example("insurer"), "use one of bank"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call(jc.Portfolio(**GOOD))


def test_single_precision_is_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match="float64"):
        jc.value_at_risk(jc.Portfolio(**GOOD), 0.99)


def test_scalars_broadcast_and_inputs_are_copied():
    ead = np.array([1.0, 2.0])
    book = jc.Portfolio(ead=ead, pd=0.1, loadings=0.3, count=5)
    ead[0] = 7
    assert (book.ead.tolist(), book.lgd.tolist(), book.count.tolist()) == ([1, 2], [1, 1], [5, 5])
    assert book.loadings.tolist() == [[0.3], [0.3]]
    assert len(jc.Portfolio(ead=1, pd=0.1, rho=0)) == 1


def test_sector_names_follow_the_matrix_and_survive_replace():
    matrix = pd.DataFrame(TWO, index=["z", "a"], columns=["z", "a"])
    book = jc.Portfolio(
        **GOOD, sector=list("aza"), correlation=matrix, labels={"desk": list("xxy")}
    )
    for copy in (book, book.replace(pd=0.5), book.replace(count=2)):
        assert copy.sector.tolist() == [1, 0, 1]
        assert dict(copy.labels) == {"desk": tuple("xxy"), "sector": tuple("aza")}
    assert book.replace(sector=list("zza")).labels["sector"] == tuple("zza")
    assert book.replace(correlation=None).sector is None
    with pytest.raises(AttributeError, match="replace"):
        book.pd = 0.5


def test_a_frame_is_matched_by_name_not_by_position():
    matrix = pd.DataFrame([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]], list("abc"), list("abc"))
    book = jc.Portfolio(**GOOD, sector=list("abc"), correlation=matrix)
    shuffled = matrix.loc[list("cab"), list("cab")]
    moved = book.replace(correlation=shuffled)
    np.testing.assert_array_equal(moved.correlation[moved.sector][:, moved.sector], matrix)


def test_a_book_is_a_pytree_of_its_numbers():
    book = jc.Portfolio(**GOOD, count=[1, 2, 3], ids=list("abc"))
    slopes = jax.grad(lambda book: jc.expected_loss(book).value)(book)
    np.testing.assert_allclose(slopes.pd, [1, 4, 9])
    twin = jc.Portfolio(**GOOD | {"pd": 0.5}, count=[1, 2, 3], ids=list("abc"))
    assert jax.tree.structure(twin) == jax.tree.structure(book)


@pytest.mark.parametrize("convert", [np.asarray, jax.numpy.asarray, pd.DataFrame, np.float64])
def test_a_matrix_may_have_the_rounding_of_its_own_type(convert):
    rounded = convert(np.float32([[0.99999994, 0.5], [0.50000006, 1.0000001]]))
    book = jc.Portfolio(**GOOD, **SECTORS, correlation=rounded)
    np.testing.assert_allclose(book.correlation, TWO, atol=1e-7)
    np.testing.assert_array_equal(np.diag(book.correlation), 1)
    np.testing.assert_array_equal(jc.repair_correlation(rounded), book.correlation)
    for wrong in (np.float32([[0.9999, 0.5], [0.5, 1]]), [[0.99999994, 0.5], [0.5, 1]]):
        with pytest.raises(ValueError, match="1 on the diagonal"):
            jc.Portfolio(
                **GOOD, **SECTORS, correlation=convert(wrong) if hasattr(wrong, "T") else wrong
            )


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 2e-6), (np.float16, 4e-3)])
def test_a_singular_matrix_in_a_narrow_type_has_a_root(dtype, error):
    exact = np.corrcoef(np.random.default_rng(0).normal(size=(40, 6)))
    rounded = exact.astype(dtype)
    assert np.linalg.eigvalsh(rounded.astype(float))[0] < -5e-8

    def build(matrix):
        return jc.Portfolio(**GOOD, **SECTORS, correlation=matrix).correlation

    for matrix in map(np.asarray, (build(rounded), jax.jit(build)(rounded))):
        np.testing.assert_allclose(matrix, exact, atol=error)
        assert np.linalg.eigvalsh(matrix)[0] > -1e-12
    with pytest.raises(ValueError, match="not positive semidefinite"):
        build(np.array(CONTRADICTORY, dtype))
