"""The thesis's portfolios, with the parameters that reproduce its numbers.

It prints a PD of 0.33% where it used 0.332%, a correlation of 0.5 in Example 4 where that is the
loading, and in Example 2 a PD of 0.1 where its text fits 0.01.
"""

import numpy as np

import jaxcredit as jc
from experiments.cases import load

PD = 0.00332


def example(number, rho=0.25, pd=0.01):
    """Examples 1 to 5 of chapter 2. `pd` is for Example 2, and `rho` for Example 4."""
    if number == 5:
        return load("sak21").book
    return jc.Portfolio(
        **{
            1: {"ead": 1.0, "pd": 0.01, "rho": 0.2, "count": 1000},
            2: {"ead": np.arange(1.0, 101), "pd": pd, "rho": 0.2},
            3: {"ead": [100.0, 1.0], "pd": 0.005, "rho": 0.2, "count": [1, 10000]},
            4: {"ead": [1.0, 4.0, 9.0, 16.0, 25.0], "pd": 0.01, "rho": rho, "count": 20},
        }[number]
    )


def portfolio_a(pd=PD, varied=False):
    pds = [0.025, 0.01, 0.005, pd, 0.0005, 0.0001] if varied else pd
    ead, count = [1.0, 10.0, 50.0, 100.0, 500.0, 800.0], [10000, 1000, 200, 100, 20, 5]
    return jc.Portfolio(ead=ead, pd=pds, rho=0.2, count=count)


def portfolio_b(size, pd=PD):
    return jc.Portfolio(ead=[1.0, size], pd=pd, rho=0.2, count=[1000, 1])


def portfolio_c():
    return jc.Portfolio(ead=np.arange(1.0, 101), pd=PD, rho=0.2)
