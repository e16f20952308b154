"""`combine`, and the links that may cross from one part to another."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcredit as jc
from jaxcredit.book.portfolio import check_book, features

MOVES = jc.Transitions([[0.9, 0.09, 0.01], [0.1, 0.71, 0.19]], ["A", "B", "D"])
OTHER = jc.Transitions([[0.8, 0.18, 0.02], [0.2, 0.6, 0.2]], ["A", "B", "D"])
MATRIX = np.array([[1, 0.5, 0.2], [0.5, 1, 0.3], [0.2, 0.3, 1]])
SECTORS = {"correlation": MATRIX, "factors": list("uvw")}


def book(**given):
    return jc.Portfolio(**{"ead": 10.0, "lgd": 0.5, "rho": 0.2} | given)


def bonds(**given):
    own = {"rating": ["A", "B"], "values": [1.1, 0.9], "ids": ["b1", "b2"], "obligor": ["a", "b"]}
    return book(**own | {"transitions": MOVES} | given)


def loans(**given):
    own = {"pd": [0.01, 0.36, 0.04], "ids": ["l1", "l2", "l3"], "obligor": ["a", "c", "d"]}
    links = {"parent": ["", "b2", ""], "contagion": 0.4, "guarantor": ["", "", "c"], "cover": 0.8}
    return book(**own | links | given)


def term(**given):
    own = {"times": [0.5, 1], "pd_curve": [[0.1, 0.36], [0.15, 0.19]], "profile": [1, 0.5]}
    return book(**own | {"ids": ["t1", "t2"], "obligor": ["c", "b"]} | given)


def test_rows_of_one_obligor_share_its_rating_its_curve_and_its_parent():
    whole = jc.combine(bonds(), loans(), term(discount=[0.99, 0.98]))
    check_book(whole)
    assert whole.ids == ("b1", "b2", "l1", "l2", "l3", "t1", "t2")
    assert whole.rating.tolist() == [0, 1, 0, -1, -1, -1, 1]
    assert whole.labels["rating"] == ("A", "B", "A", "", "", "", "B")
    np.testing.assert_array_equal(whole.values, [[1.1, 0.9]] * 2 + [[1, 1]] * 5)
    np.testing.assert_array_equal(whole.pd, [0.01, 0.19, 0.01, 0.36, 0.04, 0.36, 0.19])
    a, d = 1 - 0.99**0.5, 1 - 0.96**0.5
    np.testing.assert_allclose(whole.pd_curve[:, 0], [a, 0.15, a, 0.1, d, 0.1, 0.15])
    np.testing.assert_array_equal(whole.profile[:, 1], [1] * 5 + [0.5] * 2)
    np.testing.assert_array_equal(whole.discount[:, 1], [1] * 5 + [0.98] * 2)
    assert whole.parent.tolist() == [-1, -1, -1, 1, -1, 1, -1] and whole.contagion[5] == 0.4
    assert whole.guarantor.tolist() == [-1] * 4 + [3, -1, -1]
    assert whole.cover.tolist() == [0] * 4 + [0.8, 0, 0]
    assert features(whole) == ["rating migration", "default times", "contagion", "guarantees"]


@pytest.mark.parametrize("parts", [(bonds, loans), (loans, term, bonds), (term, bonds)])
def test_a_copy_and_a_combination_in_steps_are_the_same_book(parts):
    first, second, *rest = (make() for make in parts)
    whole = jc.combine(first, second, *rest)
    steps = jc.combine(jc.combine(first, second), *rest)
    for copy in (whole.replace(), pickle.loads(pickle.dumps(whole)).replace(), steps):
        assert jax.tree.structure(copy) == jax.tree.structure(whole)
        for found, wanted in zip(jax.tree.leaves(copy), jax.tree.leaves(whole), strict=True):
            np.testing.assert_allclose(found, wanted, rtol=1e-14)


def test_a_new_matrix_reaches_the_rated_rows_alone():
    whole = jc.combine(bonds(), loans(), term()).replace(transitions=OTHER)
    np.testing.assert_array_equal(whole.pd, [0.02, 0.2, 0.02, 0.36, 0.04, 0.36, 0.2])
    np.testing.assert_array_equal(whole.pd_curve[:, -1], whole.pd)
    assert whole.pd_curve[6, 0] == pytest.approx(0.15 * 0.2 / 0.19)


def test_before_the_horizon_a_rated_row_only_defaults():
    early = jc.combine(bonds(), term()).until(0.5)
    assert early.transitions is None and early.times == (0.5,)
    np.testing.assert_allclose(early.pd, [1 - 0.99**0.5, 0.15, 0.1, 0.15])
    np.testing.assert_allclose(early.profile[:, 0] * early.lgd, [1.1 - 0.5, 0.9 - 0.5, 0.5, 0.5])


def test_the_times_are_those_of_all_parts():
    level = book(times=[0.25, 1], hazard=0.1, maturity=2, repayment="level")
    whole = jc.combine(term(), level, book(pd=0.1, lgd_std=0.2))
    assert whole.times == (0.25, 0.5, 1) and whole.ids[2:] == ("part 2 row 1", "part 3 row 1")
    np.testing.assert_allclose(whole.pd_curve[0], [1 - 0.9**0.5, 0.1, 0.36])
    np.testing.assert_allclose(whole.pd_curve[2], -np.expm1(-0.1 * np.array(whole.times)))
    np.testing.assert_allclose(whole.profile[1:], [[1, 1, 0.5], [1, 0.875, 0.875], [1, 1, 1]])
    assert whole.maturity.tolist() == [np.inf, np.inf, 2, np.inf]
    assert whole.lgd_std.tolist() == [0, 0, 0, 0.2]


def test_different_matrices_are_blocks_of_one():
    whole = jc.combine(bonds(), bonds(transitions=OTHER, ids=["c1", "c2"], obligor=None))
    assert whole.transitions.states == ("A", "B", "A of matrix 2", "B of matrix 2", "D")
    np.testing.assert_array_equal(whole.transitions.matrix[3], [0, 0, 0.2, 0.6, 0.2])
    np.testing.assert_array_equal(whole.values[2, 2:], [1.1, 0.9])
    np.testing.assert_array_equal(whole.replace().pd, [0.01, 0.19, 0.02, 0.2])
    assert jc.combine(bonds(), bonds(ids=["c1", "c2"])).transitions.states == MOVES.states


def test_factors_go_by_name():
    first = book(pd=0.1, sector=["w", "u"], **SECTORS)
    second = book(pd=0.1, sector=["v"], factors=["w", "v"], correlation=[[1, 0.3], [0.3, 1]])
    whole = jc.combine(second, book(pd=0.1, sector=["u"]), first)
    assert whole.factors == ("u", "v", "w") and whole.sector.tolist() == [1, 0, 2, 0]
    whole = jc.combine(first, book(pd=0.1, rho=None, loadings=[[0.1, 0.2]], factors=["w", "u"]))
    np.testing.assert_allclose(whole.loadings, [[0, 0, 0.2**0.5], [0.2**0.5, 0, 0], [0.2, 0, 0.1]])
    np.testing.assert_array_equal(whole.correlation, MATRIX)


def test_links_by_position_move_with_their_rows():
    group = book(pd=[0.1, 0.2], parent=[-1, 0], contagion=0.5)
    whole = jc.combine(group, group)
    assert whole.parent.tolist() == whole.replace(obligor=list("abcd")).parent.tolist()
    assert whole.parent.tolist() == [-1, 0, -1, 2]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (lambda: [], "nothing to combine"),
        (lambda: [bonds(), [loans()]], "part 2 is a list"),
        (lambda: [bonds(), bonds()], "part 1 and part 2 both have the id 'b1'"),
        (lambda: [bonds(), loans(pd=0.02)], r"'a' has the PD 0.01 in .*'b1'\) of part 1 and 0.02"),
        (lambda: [term(), term(ids=None, pd_curve=[[0.3, 0.36], [0.15, 0.19]])], "time 0.5"),
        (lambda: [bonds(), loans(rho=0.3)], "rho differs"),
        (lambda: [bonds(), loans(obligor=["A", "c", "d"])], "differ only in case"),
        (lambda: [bonds(), term(times=[1, 2])], "part 1 is 1 years, and that of part 2 is 2"),
        (lambda: [bonds(guarantor=["", "l3"], cover=1), loans()], "form a cycle"),
        (lambda: [loans(), term(parent=["l1", ""], contagion=0.4), bonds()], "parent differs"),
        (lambda: [bonds(sector="u", **SECTORS), loans()], "part 2 has no sector"),
        (lambda: [bonds(sector="u", **SECTORS), loans(sector="z")], "sector 'z' in row 1"),
        (
            lambda: [book(pd=0.1, sector=0, correlation=x) for x in (MATRIX, np.eye(3))],
            "another correlation matrix, with 0 for 0.5",
        ),
    ],
)
def test_what_cannot_be_combined_is_named(parts, message):
    with pytest.raises(ValueError, match=message):
        jc.combine(*parts())


def test_a_measure_refuses_a_name_that_no_part_has():
    with pytest.raises(ValueError, match=r"parent 'b2' of row 2 \(id 'l2'\) is not in the book"):
        jc.expected_loss(jc.combine(loans(), term()))


def test_an_obligor_has_at_most_six_guarantors():
    names = [f"g{k}" for k in range(7)]
    backed = book(pd=0.1, obligor="x", guarantor=names, cover=1)
    with pytest.raises(ValueError, match="7 different guarantors, and the limit is 6"):
        jc.combine(backed, book(pd=0.1, ids=names))


def test_a_long_chain_is_accepted_and_a_long_cycle_is_not():
    chain = book(pd=0.1, parent=np.arange(100_000) - 1, contagion=0.5)
    with pytest.raises(ValueError, match="form a cycle"):
        chain.replace(parent=np.roll(np.arange(100_000), 1))


def test_it_is_traceable():
    def total(parts):
        whole = jc.combine(*parts)
        return jnp.sum(whole.ead * whole.pd * (1 - whole.cover))

    parts = bonds(), loans(), term()
    value, slopes = jax.jit(jax.value_and_grad(total))(parts)
    assert value == pytest.approx(10 * (0.02 + 0.38 + 0.72 + 0.04 * 0.2))
    np.testing.assert_allclose(slopes[0].transitions.matrix[:2, -1], [20, 20])
    np.testing.assert_allclose(slopes[1].cover, [0, 0, -0.4])
    np.testing.assert_allclose(slopes[1].pd[2], 2)
    assert np.isnan(jax.jit(total)((bonds(), loans(pd=0.02))))
    closed = jax.jit(lambda x: total((parts[0], parts[1].replace(ead=x), parts[2])))
    assert closed(jnp.full(3, 10.0)) == pytest.approx(value)
