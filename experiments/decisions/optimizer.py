"""The least 99.9% ES on the concentrated book: python -m experiments.decisions.optimizer

Returns are synthetic: a margin that rises with the root of the PD. No loan may more than triple.
Plain simulation in NumPy, which shares no code with the library, checks the new figure.
"""

import numpy as np

import jaxcredit as jc
from experiments import baseline
from experiments.cases import load
from experiments.timing import cpu_time
from experiments.verdict import run

LEVEL = 0.999


def main(verdict, scenarios=2_000_000, steps=60):
    book = load("concentrated").book
    returns = 0.004 + 0.1 * np.asarray(book.lgd) * np.sqrt(np.asarray(book.pd))
    settings = {"returns": returns, "upper": 3 * book.ead, "steps": steps}
    (_, first), (found, seconds) = (cpu_time(jc.minimize_es, book, LEVEL, **settings) for _ in "12")
    print(f"{seconds:.1f} s of CPU time; the first call {first:.1f} s")
    print(found.to_frame(), f"\nNo allowed book is below {found.bound:,.0f}")
    kept = [float(x @ found.book.ead / (x @ book.ead)) for x in (np.ones(len(book)), returns)]
    print("Exposure is {:.6f} of the old one, and return {:.6f}".format(*kept))
    losses = baseline.simulate(found.book, None, scenarios, 0)
    truth, doubt = baseline.var_and_es(losses, LEVEL)["es"]
    print(f"Simulated: {truth:,.0f} ± {doubt:,.0f}")
    after, allowed = found.after.value, 3 * np.hypot(doubt, found.after.error)
    verdict.close("the new ES against the simulation", after, truth, allowed)
    verdict.close("the total exposure must stay", kept[0], 1, 1e-9)
    verdict.right("the return must not fall", kept[1] > 1 - 1e-9)
    ead = np.asarray(found.book.ead)
    verdict.right("each loan must keep its limits", (ead >= 0) & (ead <= 3 * book.ead * (1 + 1e-9)))
    verdict.right("the ES must fall", truth + 3 * doubt < found.before.value)


if __name__ == "__main__":
    run(main)
