"""What is past a limit is refused at once, and a message stays short."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pandas
import pytest

import jaxcredit as jc
from jaxcredit.book import limits

MILLION = np.broadcast_to(1.0, 1_000_000)
LOANS = {"ead": MILLION, "pd": 0.01, "rho": 0.2}
ONE = LOANS | {"ead": 1.0}
MOVES = jc.Transitions([[0.9, 0.09, 0.01], [0.1, 0.8, 0.1]], ["A", "B", "D"])
BONDS = {"ead": 1.0, "rho": 0.2, "rating": "A", "transitions": MOVES}
LONG = "x" * 100_000


def wide(*shape):
    return np.broadcast_to(0.5, shape)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jc.Portfolio(**LOANS, times=range(1, 1001)), "1,000,000 rows by 1,000 times"),
        (lambda: jc.Portfolio(**ONE, times=range(1, 10**9)), "times, and the limit is 2,000"),
        (lambda: jc.Portfolio(**ONE, times=[1], profile=wide(10**6, 1000)), "by 1,000 times"),
        (lambda: jc.Portfolio(**ONE, ids=range(10**9)), "more than 5,000,000 rows"),
        (lambda: jc.Portfolio(**ONE).replace(ead=wide(10**9)), "more than 5,000,000 rows"),
        (lambda: jc.Portfolio(**ONE).replace(times=range(1, 10**9)), "the limit is 2,000"),
        (lambda: jc.Portfolio(**LOANS, labels=dict.fromkeys(range(300), "a")), "by 300 columns"),
        (lambda: jc.Portfolio(**ONE, labels=dict.fromkeys(range(10_001), "a")), "10,001 columns"),
        (lambda: jc.Portfolio(**BONDS, values=wide(2 * 10**6, 150)), "rows by 150 ratings"),
        (lambda: jc.Transitions(wide(10**5, 10**5)), "99,999 ratings, and the limit is 200"),
        (lambda: MOVES.pd_curve(range(10**9)), "times, and the limit is 2,000"),
        (lambda: jc.bond_values(wide(2 * 10**6), 1, wide(150, 1)), "rows by 150 ratings"),
        (lambda: jc.bond_values(0.05, 1, wide(10**5, 10**4)), "100,000 ratings"),
        (lambda: jc.repair_correlation(wide(10**5, 10**5)), "100,000 factors"),
    ],
)
def test_a_size_past_a_limit_is_refused_before_any_copy(call, words):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=words):
            call()
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_one_borrowers_maturities_count_as_times():
    with pytest.raises(ValueError, match=r"maturities .* 2,002 times"):
        jc.Portfolio(**ONE, times=[1], obligor="a", maturity=np.linspace(0.1, 0.9, 2001))


def test_the_limits_themselves_are_taken():
    assert len(jc.Portfolio(**ONE, times=np.arange(1, 2001) / 365).times) == limits.MOST_TIMES
    assert len(jc.Transitions(np.eye(201)).ratings) == limits.MOST_RATINGS


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
def test_the_refusal_comes_under_a_cap_on_memory():
    program = (
        "import resource; resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))\n"
        "import numpy, jaxcredit\n"
        "jaxcredit.Portfolio(ead=numpy.ones(10**6), pd=0.01, rho=0.2, times=range(1, 1001))"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stderr.splitlines()[-1].startswith("ValueError: the book has 1,000,000 rows by")


@pytest.mark.parametrize(
    "call",
    [
        lambda: jc.Portfolio(**ONE | {"ead": -1.0}, ids=[LONG]),
        lambda: jc.Portfolio(**ONE, ids=[LONG, LONG]),
        lambda: jc.Portfolio(**ONE, sector=LONG, correlation=[[1.0]], factors=[LONG + "y"]),
        lambda: jc.expected_loss(jc.Portfolio(**ONE, parent=LONG, contagion=0.5)),
        lambda: jc.Portfolio(**ONE, times=[1], maturity=1, repayment=LONG),
        lambda: jc.Portfolio(**ONE, times=np.zeros(2000)),
        lambda: jc.Portfolio(**ONE, shorts=LONG),
        lambda: jc.Portfolio(**LOANS | {"ead": [1.0] * 3}, labels={LONG: ["a", "b"]}),
        lambda: jc.Portfolio(**BONDS | {"rating": LONG}, values=1.0),
        lambda: jc.Portfolio(**BONDS, values=pandas.DataFrame({LONG: [1.0]})),
        lambda: jc.Transitions([[0.5, 0.1]], [LONG, "D"]),
        lambda: jc.Transitions([[0.5, 0.5]], [LONG, LONG]),
        lambda: jc.bond_values(0.05, 1, {LONG: [5.0]}),
    ],
)
def test_a_message_quotes_only_the_start_of_a_long_text(call):
    with pytest.raises(ValueError, match=r"(?s)\A.{20,500}\Z"):
        call()
