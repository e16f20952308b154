"""The least 99.9% ES on the concentrated book: python -m experiments.optimizer

Returns are synthetic: a margin that rises with the root of the PD. No loan may more than triple.
Plain simulation in NumPy, which shares no code with the library, checks the new figure.
"""

import sys

import numpy as np

import jaxcredit as jc
from experiments import baseline
from experiments.cases import load

LEVEL, SCENARIOS = 0.999, 2_000_000


def main():
    book = load("concentrated").book
    returns = 0.004 + 0.1 * np.asarray(book.lgd) * np.sqrt(np.asarray(book.pd))
    found = jc.minimize_es(book, LEVEL, returns=returns, upper=3 * book.ead)
    print(found.to_frame(), f"\nNo allowed book is below {found.bound:,.0f}")
    kept = [float(x @ found.book.ead / (x @ book.ead)) for x in (np.ones(len(book)), returns)]
    print("Exposure is {:.6f} of the old one, and return {:.6f}".format(*kept))
    losses = baseline.simulate(found.book, None, SCENARIOS, 0)
    truth, doubt = baseline.var_and_es(losses, LEVEL)["es"]
    print(f"Simulated: {truth:,.0f} ± {doubt:,.0f}")
    confirmed = abs(found.after.value - truth) < 3 * np.hypot(doubt, found.after.error)
    allowed = abs(kept[0] - 1) < 1e-9 and kept[1] > 1 - 1e-9
    return not (confirmed and allowed and truth + 3 * doubt < found.before.value)


if __name__ == "__main__":
    sys.exit(int(main()))
