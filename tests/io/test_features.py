"""Reading shorts, rating migration, default times and contagion."""

import io
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcredit as jc
from jaxcredit.io import examples
from jaxcredit.io.examples.synthetic import write_bonds
from jaxcredit.io.output import write_book, write_transitions
from jaxcredit.io.series import time_in
from tests.io.saving import CONTAINERS, QUIET, contained

pytestmark = QUIET

MATRIX = {"from": ["A", "B"], "A": [90, 10], "B": [9, 80], "D": [1, 10]}
CURVES = {"rating": ["A", "B"], "1": ["5%", "10%"], "2": ["5%", "10%"]}
BASE = {"id": ["x", "y", "z"], "ead": [100, 50, 20], "lgd": [0.5] * 3, "rho": [0.2] * 3}
PD = {"pd": [0.01, 0.02, 0.03]}
RATED = {"rating": ["A", "B", "a"]}
VALUES = {"value_B": [0.9, 1.0, 0.8], "value_A": [1.05, 1.1, 1.0]}
TERMS = {"coupon": [0.05, 0.0, 0.1], "maturity": [3, 3, 2]}
CURVE = {"pd_1": [0.01, 0.02, 0.0], "pd_2": [0.03, 0.05, 0.01]}
PROFILE = {"profile_1": [1.0, 1.0, 0.5], "profile_2": [0.5, 0.0, 1.2]}
GROUPS = {"parent": [None, "x", "x"], "contagion": [None, 0.5, 1.0]}
MIGRATING, PRICED = {"transitions": MATRIX}, {"transitions": MATRIX, "curves": CURVES}
TIMED, SPREADING = {"times": [1, 2]}, {"contagion": True}

# The columns beside BASE, the arguments, and the book's attributes by hand.
BOOKS = {
    "shorts": (PD | {"ead": [100, -50, 20]}, {"shorts": True}, {"ead": [100, -50, 20]}),
    "values": (
        RATED | VALUES,
        MIGRATING,
        {"values": [[1.05, 0.9], [1.1, 1], [1, 0.8]], "rating": [0, 1, 0], "pd": [0.01, 0.1, 0.01]},
    ),
    "curves": (
        RATED | TERMS,
        PRICED,
        {
            "values": [
                [1.05, 0.05 + 0.05 / 1.1 + 1.05 / 1.21],
                [1 / 1.05**2, 1 / 1.21],
                [0.1 + 1.1 / 1.05, 1.1],
            ]
        },
    ),
    "times": (
        CURVE | PROFILE | {"discount_1": [0.9] * 3, "discount_2": [0.8, 0.7, 0.6]},
        TIMED,
        {
            "pd_curve": [[0.01, 0.03], [0.02, 0.05], [0, 0.01]],
            "profile": [[1, 0.5], [1, 0], [0.5, 1.2]],
            "discount": [[0.9, 0.8], [0.9, 0.7], [0.9, 0.6]],
        },
    ),
    "groups": (PD | GROUPS, SPREADING, {"parent": [-1, 0, 0], "contagion": [0, 0.5, 1]}),
}
FLAT = [[0.01, 1 - 0.99**2], [0.02, 1 - 0.98**2], [0.03, 1 - 0.97**2]]
SPELLINGS = [
    (PD | {"ead": ["1,000.00", "(50.00)", "\u221220"]}, {"shorts": True}, {"ead": [1e3, -50, -20]}),
    (
        PD | {"ead": [100, -50, 20], "ccy": ["USD", "JPY", "USD"]},
        {"shorts": True, "fx": {"USD": 1, "JPY": 0.01}},
        {"ead": [100, -0.5, 20]},
    ),
    (
        RATED | {"Value A (per 100)": [105, 110, 100], "Value B (per 100)": [90, 100, 80]},
        MIGRATING,
        BOOKS["values"][2],
    ),
    (
        RATED | {"value_A": [105, 110, 100], "value_B": [90, 100, 80], "value_D": [40, 50, 60]},
        MIGRATING | {"units": {"value": "percent"}, "columns": {"lgd": ""}},
        BOOKS["values"][2] | {"lgd": [0.6, 0.5, 0.4]},
    ),
    (RATED | VALUES | {"pd": [0.01, 0.1, 0.01]}, MIGRATING, BOOKS["values"][2]),
    (RATED | VALUES | PD, MIGRATING | {"columns": {"pd": ""}}, BOOKS["values"][2]),
    (
        RATED | {"Coupon (%)": [5, 0, 10], "Maturity (months)": [36, 36, 24]},
        PRICED,
        BOOKS["curves"][2],
    ),
    (
        RATED | {"coupon": [0.1] * 3, "maturity": [1.5] * 3, "frequency": ["Semi-annual"] * 3},
        PRICED,
        {"values": [[0.1 + 1.05**0.5, 0.1 + 1.05 / 1.1**0.5]] * 3},
    ),
    (PD, TIMED, {"pd_curve": FLAT}),
    ({"PD (1y)": PD["pd"]}, TIMED, {"pd_curve": FLAT}),
    ({"Hazard rate": -np.log1p(-np.array(PD["pd"]))}, TIMED, {"pd_curve": FLAT}),
    (
        {"rating": list("abc")},
        TIMED | {"ratings": dict(zip("abc", PD["pd"], strict=True))},
        {"pd_curve": FLAT},
    ),
    (RATED, TIMED | MIGRATING, {"pd_curve": [[0.01, 0.028], [0.1, 0.181], [0.01, 0.028]]}),
    (
        {"PD 24m (%)": [3, 5, 1], "PD 12m (%)": [1, 2, 0], "PD 36m (%)": [4, 6, 2]},
        TIMED,
        {"pd_curve": BOOKS["times"][2]["pd_curve"]},
    ),
    (
        {"pd_1_pct": [1, 2, 0], "pd_2_pct": [3, 5, 1], "pd": CURVE["pd_1"]},
        TIMED,
        {"pd_curve": BOOKS["times"][2]["pd_curve"]},
    ),
    (
        PD | {"maturity": [1, 2, 4], "repayment": ["Bullet", "linear", "level"]},
        TIMED,
        {"profile": [[1, 0], [1, 0.5], [1, 0.75]]},
    ),
    (
        PD | {"profile_1": ["100%"] * 3, "profile_2": ["50%", "-", "120%"]},
        TIMED,
        {"profile": [[1, 0.5], [1, 0], [1, 1.2]]},
    ),
    (
        PD | {"EIR": ["25%", "", "0%"]},
        TIMED | {"fill": {"discount_rate": "10%"}},
        {"discount": [[0.8, 0.64], [1 / 1.1, 1 / 1.21], [1, 1]]},
    ),
    (
        PD | {"Parent ID": ["x", "X", "n/a"]},
        SPREADING | {"fill": {"contagion": 0.3}},
        {"parent": [-1, 0, -1], "contagion": [0, 0.3, 0]},
    ),
    (
        PD | GROUPS | {"id": [7, 8, 9], "parent": np.array([np.nan, 7.0, 7.0])},
        SPREADING,
        {"parent": [-1, 0, 0]},
    ),
    # Only "30" is no id, and so shows that "2" is the customer and not the loan.
    (
        {key: [x[0]] * 4 for key, x in (BASE | PD).items()}
        | {"id": [1, 2, 3, 4], "customer": [2, 30, 5, 6], "parent": ["", "", 2, 30]},
        SPREADING | {"fill": {"contagion": 0.3}},
        {"parent": [-1, -1, 0, 1]},
    ),
]


def assert_holds(book, expected):
    for name, values in expected.items():
        found = np.broadcast_to(getattr(book, name), np.shape(values))
        np.testing.assert_allclose(found, values, rtol=1e-12, atol=1e-15, err_msg=name)


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("kind", BOOKS)
def test_each_kind_of_book_is_read_from_each_container(kind, container, tmp_path):
    columns, arguments, expected = BOOKS[kind]
    source = contained(BASE | columns, container, tmp_path)
    assert_holds(jc.read_portfolio(source, **arguments), expected)


@pytest.mark.parametrize(("columns", "arguments", "expected"), SPELLINGS)
def test_other_ways_to_say_it(columns, arguments, expected):
    tape = BASE | columns
    if arguments.get("columns") == {"lgd": ""}:
        del tape["lgd"]
    assert_holds(jc.read_portfolio(tape, **arguments), expected)


def test_the_columns_are_labels_until_they_are_asked_for():
    further = VALUES | TERMS | CURVE | PROFILE | {"hazard": [1, 2, 3], "eir": [4, 5, 6]}
    book = jc.read_portfolio(BASE | PD | RATED | further)
    assert set(book.labels) == {*further, "rating"}
    assert book.values is book.times is book.parent is None
    assert book.pd.tolist() == PD["pd"]


@pytest.mark.parametrize(
    ("columns", "arguments", "pd"),
    [
        (RATED | VALUES, MIGRATING, [0.01, 0.1, 0.01]),
        (CURVE, TIMED, CURVE["pd_1"]),
        ({"pd_2": [0.19] * 3, "pd_3": [0.3] * 3}, {"times": [2, 3]}, [0.1] * 3),
        ({"pd_0.5": [0.1] * 3}, {"times": [0.5]}, [0.19] * 3),
        ({"hazard": [0.1] * 3}, TIMED, [1 - np.exp(-0.1)] * 3),
    ],
)
def test_the_basel_rho_is_that_of_the_one_year_pd(columns, arguments, pd):
    book = jc.read_portfolio(
        {"ead": [1, 2, 3]} | columns | {"lgd": [0.5] * 3}, fill={"rho": "basel"}, **arguments
    )
    weight = np.expm1(-50 * np.array(pd)) / np.expm1(-50)
    np.testing.assert_allclose(book.rho, 0.12 * weight + 0.24 * (1 - weight))


def test_the_ifrs_9_example_has_its_published_lifetime_loss():
    """The amortising loan of IFRScommunity.com's workbook of January 2019: 6,722."""
    balances, pds = [100_000, 82_926, 64_500, 44_627, 23_164], [3, 6, 9, 13, 17]
    tape = {"ead": [1e5], "lgd": [0.8], "rho": [0], "EIR": ["7.92644%"]}
    for year, (balance, pd) in enumerate(zip(balances, pds, strict=True), 1):
        tape |= {f"pd_{year}": [f"{pd}%"], f"profile_{year}": [balance / 1e5]}
    book = jc.read_portfolio(tape, times=range(1, 6))
    lost = np.diff(book.pd_curve, prepend=0) * np.asarray(book.profile) * np.asarray(book.discount)
    assert 1e5 * 0.8 * lost.sum() == pytest.approx(6722, abs=0.5)


def test_a_table_of_borrowers_may_hold_the_ratings_curves_and_parents():
    loans = BASE | {"customer": ["P", "Q", "Q"]}
    borrowers = {"customer": ["Q", "P"], "parent": ["P", ""], "contagion": [0.4, 0]}
    book = jc.read_portfolio(loans, borrowers=borrowers | {"pd": [0.1, 0.2]}, contagion=True)
    assert_holds(book, {"parent": [-1, 0, 0], "contagion": [0, 0.4, 0.4]})
    borrowers = {"customer": ["Q", "P"], "pd_1": [0.1, 0.2], "pd_2": [0.2, 0.4]}
    book = jc.read_portfolio(loans, borrowers=borrowers, **TIMED)
    assert_holds(book, {"pd_curve": [[0.2, 0.4], [0.1, 0.2], [0.1, 0.2]]})
    with pytest.raises(ValueError, match="pd_1 differs between row 1 and its borrower"):
        jc.read_portfolio(loans | CURVE, borrowers=borrowers, **TIMED)


TOTALLED = {"id": list("abcdefg"), "ead": [1, -20, 3, -40, 5, 6, -45], "pd": [0.1] * 7}
TOTALLED |= {"lgd": [1] * 7, "rho": [0] * 7}
REFUSALS = [
    (PD | {"ead": [1, -2, 3]}, {}, "shorts=True"),
    (PD | {"ead": ["1", "(2)", "3"]}, {}, "shorts=True"),
    (TOTALLED, {"shorts": True}, "row 7 looks like a totals row"),
    (PD | {"id": ["x", "y", "Total"], "ead": [1, -5, -4]}, {"shorts": True}, "totals row"),
    (PD, {"shorts": "no"}, "give shorts=True"),
    (RATED, MIGRATING, "add the columns 'value_A' to 'value_B', or give curves"),
    (VALUES, MIGRATING, "no column 'rating'"),
    (RATED | {"value_A": [1] * 3}, MIGRATING, "no column 'value_B'"),
    (RATED | VALUES | {"Value a": [1] * 3}, MIGRATING, "both 'value_A' and 'Value a'"),
    (
        VALUES | {"rating": ["A", "B+", "B"]},
        MIGRATING,
        r"'B\+' in row 2 .* row of B, give fold_notches",
    ),
    (VALUES | {"rating": ["A", "B", "D"]}, MIGRATING, "row 3 .* has defaulted already"),
    (VALUES | {"rating": ["A", "", "NR"]}, MIGRATING, "row 2: every row needs a rating"),
    (RATED | VALUES | {"value_A": [105, 110, 100]}, MIGRATING, "value_A is 105 .* prices per 100"),
    (RATED | {"value_A": [0, 0.1, 0], "value_B": [-0.1, 0, -0.1]}, MIGRATING, "not its change"),
    (RATED | VALUES, MIGRATING | {"units": {"value": "percent"}}, "as if they held fractions"),
    (RATED | VALUES | {"value_B": [1, None, 1]}, MIGRATING, "value_B is empty in row 2"),
    (RATED | VALUES | {"value_D": [0.5, 0.3, 0.5]}, MIGRATING, "do not add up to 1 in row 2"),
    (RATED | VALUES, MIGRATING | {"fill": {"pd": 0.1}}, "a filled PD has no use"),
    (RATED | VALUES, MIGRATING | {"ratings": {"A": 0.1}}, "a rating table has no use"),
    (RATED | VALUES | PD, MIGRATING | {"columns": {"pd": "pd"}}, "pd has no use"),
    (RATED | VALUES | {"issuer": ["P"] * 3}, MIGRATING, "differs between row 1 .* one obligor"),
    (RATED | TERMS | PD, {"curves": CURVES}, "give transitions=FILE too"),
    (RATED | TERMS, PRICED | TIMED, "the curves have no use"),
    (RATED | {"coupon": [0.05] * 3}, PRICED, "no column 'maturity'"),
    (RATED | TERMS | {"coupon": [0.05, 5, 0]}, PRICED, "coupon is 5 in row 2, as if in percent"),
    (RATED | TERMS | {"maturity": [2030] * 3}, PRICED, "maturity is 2030 .* years from today"),
    (RATED | TERMS | {"maturity": ["2030-06-30"] * 3}, PRICED, "maturity holds dates"),
    (RATED | TERMS | {"maturity": [1, 0, 1]}, PRICED, "row 2.* has matured"),
    (RATED | TERMS | {"frequency": [1, 0.5, 1]}, PRICED, "frequency is 0.5 in row 2"),
    (PD | TERMS, {"columns": {"coupon": "coupon"}}, "coupon has no use without curves"),
    (PD, {"fill": {"discount_rate": 0.05}}, "discount_rate has no use without times"),
    (CURVE, {}, r"no column 'pd' .* times=\[1, 2\]"),
    (CURVE, {"times": [2, 1]}, "above 0, in rising order"),
    (CURVE, {"times": [1, 2, 3]}, "no column 'pd_3'.* among 1, 2"),
    ({"pd_1": PD["pd"]}, TIMED, "if 'pd_1' is the one-year PD"),
    ({"PD (5y)": PD["pd"]}, TIMED, "no column 'pd_1'"),
    ({"PD (lifetime)": PD["pd"]}, TIMED, "a single PD is the one over a year"),
    ({"marginal_pd_1": PD["pd"], "marginal_pd_2": PD["pd"]}, TIMED, "cumulative PDs in columns"),
    (CURVE | {"pd_12m": PD["pd"]}, TIMED, "both 'pd_1' and 'pd_12m'"),
    (CURVE | {"pd_2": [0.03, 0.01, 0.01]}, TIMED, "pd_2 is 0.01 in row 2, less .* cumulative"),
    ({"pd_1": [0.2, 0.5, 0.9], "pd_2": [0.5, 0.9, 2]}, TIMED, "pd_2 is 2 in row 3.* percent"),
    ({"pd_1": PD["pd"], "pd_2 (%)": [5] * 3}, TIMED, "different units"),
    (CURVE, TIMED | {"fill": {"pd": 0.1}}, "from the columns pd_<time>, so a filled PD has no use"),
    (PD | {"hazard": [0.1] * 3}, TIMED, "both the hazard and 'pd' give the PDs"),
    ({"hazard": [0.1, 2, 0.1]}, TIMED, "hazard is 2 in row 2, as if in percent"),
    (PD | {"profile_1": [1] * 3}, TIMED, "no column 'profile_2'"),
    (PD | PROFILE | {"profile_1": [100] * 3}, TIMED, "profile_1 is 100 .* a share"),
    (PD | PROFILE | {"ead": [2, 3, 4], "profile_1": [2, 3, 4]}, TIMED, "as the exposure is"),
    (PD | PROFILE | {"profile_2": [1, None, 1]}, TIMED, "empty in row 2.* 0 after maturity"),
    (PD | TERMS | {"repayment": ["annuity"] * 3}, TIMED, "'annuity' in row 1.* profile_<time>"),
    (PD | {"repayment": ["level"] * 3}, TIMED, "needs a maturity"),
    (PD | {"discount_1": [0.05] * 3, "discount_2": [0.05] * 3}, TIMED, "give discount factors"),
    (PD, TIMED | {"fill": {"discount_rate": 0.95}}, "not a discount factor"),
    (PD | {"eir": [5] * 3}, TIMED, "eir is 5 in row 1, as if in percent"),
    (PD, SPREADING, "no column 'parent'"),
    (PD | {"parent": ["", "x", "x"]}, SPREADING, "no column 'contagion'"),
    (PD | GROUPS | {"contagion": [0, 50, 100]}, SPREADING, "contagion is 50 .* percent"),
    (PD | GROUPS | {"contagion": [0.5] * 3}, SPREADING, "row 1, which has no parent"),
    (PD | GROUPS | {"contagion": [0, None, 1]}, SPREADING, "contagion is empty in row 2"),
]


@pytest.mark.parametrize(("columns", "arguments", "words"), REFUSALS)
def test_what_could_be_misread_is_refused(columns, arguments, words):
    with pytest.raises(ValueError, match=words):
        jc.read_portfolio(BASE | columns, **arguments)


# The columns, the arguments, the refusal, and the further arguments that settle it.
QUESTIONS = [
    (RATED | VALUES | PD, MIGRATING, "the transition matrix and 'pd'", {"labels": ["pd"]}),
    (RATED | CURVE, MIGRATING | TIMED, "matrix and 'pd_1'", {"labels": ["pd_1", "pd_2"]}),
    (RATED | VALUES | TERMS, PRICED, "'value_B' would not be used", {"labels": list(VALUES)}),
    (
        RATED | VALUES | {"value_A": [0.4, 1, 1]},
        MIGRATING,
        "row 1 is worth 0.4 .* more in default",
        {"units": {"value": "fraction"}},
    ),
    (
        RATED | TERMS | {"coupon": [0.5, 0.25, 0]},
        PRICED,
        "coupon is 0.5 in row 1, as if in percent",
        {"units": {"coupon": "percent"}},
    ),
    (CURVE | {"pd": [0.1] * 3}, TIMED, "pd_<time> and 'pd' give the PDs", {"labels": ["pd"]}),
    (PD | {"mpd_2": PD["pd"]}, TIMED, "flat hazard, and 'mpd_2'", {"labels": ["mpd_2"]}),
    (
        {"pd_1": PD["pd"], "pd_2": [0.011, 0.021, 0.03]},
        TIMED,
        "hardly rise",
        {"units": {"pd_curve": "marginal"}},
    ),
    (PD | {"maturity": [12, 36, 60]}, TIMED, "may be in months", {"units": {"maturity": "months"}}),
    (PD | {"Maturity (M)": [1, 2, 3]}, TIMED, "may be in months", {"units": {"maturity": "years"}}),
    (PD | {"Maturity date": ["2030-01-01"] * 3}, TIMED, "holds dates", {"as_of": "2026-01-01"}),
    (PD | {"Tenor": [1] * 3}, TIMED, "'Tenor' may say", {"columns": {"maturity": "Tenor"}}),
    (PD | {"ead_2": [1] * 3}, TIMED, "'ead_2' may say", {"labels": ["ead_2"]}),
    (PD, {"times": [12, 24]}, "as if in months", {"units": {"times": "years"}}),
    (PD | {"discount": [0.9] * 3}, TIMED, "'discount' may give", {"labels": ["discount"]}),
    (
        RATED | TERMS | {"frequency": [6, 6, 12]},
        PRICED,
        "or the months between them",
        {"units": {"frequency": "months"}},
    ),
    (PD | PROFILE, {"times": [2]}, "'profile_1' would not be used", {"labels": ["profile_1"]}),
    (PD | GROUPS, {}, "'parent' links loans .* contagion=True", SPREADING),
    (
        PD | GROUPS | {"obligor": ["y", "z", "x"], "parent": ["", "x", ""], "contagion": [0, 1, 0]},
        SPREADING,
        "the id of one row and the obligor of another",
        {"columns": {"id": ""}},
    ),
]


@pytest.mark.parametrize(("columns", "arguments", "words", "answer"), QUESTIONS)
def test_a_question_is_settled_by_an_argument(columns, arguments, words, answer):
    with pytest.raises(ValueError, match=words):
        jc.read_portfolio(BASE | columns, **arguments)
    assert len(jc.read_portfolio(BASE | columns, **arguments, **answer)) == 3


def test_marginal_pds_are_added_up():
    tape = BASE | {"pd_1": PD["pd"], "pd_2": [0.01] * 3}
    book = jc.read_portfolio(tape, **TIMED, units={"pd_curve": "marginal"})
    assert_holds(book, {"pd_curve": [[0.01, 0.02], [0.02, 0.03], [0.03, 0.04]]})


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(
    months=st.integers(1, 600),
    form=st.sampled_from(["pd_{y:.12g}", "PD {m}M", "PD ({m} months)", "Cum. PD {y:.12g}y (%)"]),
)
def test_a_header_gives_its_time(months, form):
    header = form.format(m=months, y=months / 12)
    assert time_in(header, "pd") == pytest.approx(months / 12, rel=1e-11)
    assert time_in(header, "profile") is None


@pytest.mark.parametrize("kind", BOOKS)
def test_a_written_book_reads_back(kind, tmp_path):
    columns, arguments, expected = BOOKS[kind]
    book = jc.read_portfolio(BASE | columns, **arguments)
    write_book(text := io.StringIO(), book)
    (tmp_path / "book.csv").write_text(text.getvalue())
    if book.transitions is not None:
        write_transitions(text := io.StringIO(), book.transitions)
        arguments = {"transitions": tmp_path / "matrix.csv"}
        arguments["transitions"].write_text(text.getvalue())
    assert_holds(jc.read_portfolio(tmp_path / "book.csv", **arguments), expected)


def test_the_example_of_bonds_is_what_its_recipe_writes(tmp_path):
    write_bonds(tmp_path)
    written = sorted(tmp_path.iterdir())
    assert len(written) == 5
    for path in written:
        assert path.read_text() == (Path(examples.__file__).parent / path.name).read_text()
    book = jc.read_example("bonds")
    assert np.shape(book.values) == (400, 7)
    assert (len(set(book.obligor)), len(book.factors)) == (250, 8)
    assert (np.diff(book.values) < 0).all()
