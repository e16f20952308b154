"""Auto with default settings against every reference: python -m experiments.methods.auto.accuracy

VaR and ES may miss by 0.5% or one lattice step, and an ES contribution by 3% of itself or 0.2% of
ES, whichever is larger. Three of the reference's standard errors come on top.
"""

import jaxcredit as jc
from experiments.cases import MEASURES, NAMES, load
from experiments.verdict import run, worst


def misses(case, level):
    """Each figure's miss, as a fraction of what it is allowed. A NaN stays a NaN."""
    known, result = case.levels[level], {}
    for name, measure in MEASURES.items():
        value, error = known[name]
        found = float(measure(case.book, level, model=case.model).value)
        result[name] = abs(found - value) / (max(0.005 * value, case.step) + 3 * error)
    if "es_by_sector" in known:
        shares = jc.es_contributions(case.book, level, model=case.model)
        found = shares.by(case.book.labels["sector"]) | shares.by(case.book.ids)
        result["contributions"] = worst(
            abs(found[name].value - value) / (max(0.03 * value, 0.002 * known["es"][0]) + 3 * error)
            for name, (value, error) in (known["es_by_sector"] | known["es_by_id"]).items()
        )
    return result


def main(verdict, books=NAMES):
    by_figure = {}
    for name in books:
        for level in load(name).levels:
            result = misses(load(name), level)
            print(f"{name:20}{level:<8}", *(f"{k} {v:.2f}" for k, v in result.items()), flush=True)
            for figure, miss in result.items():
                verdict.right(
                    f"{name}, {figure} at {level}: {miss:.2f} of its allowance", miss <= 1
                )
                by_figure.setdefault(figure, []).append(miss)
    print("Worst miss over its allowance:", *(f"{k} {worst(v):.2f}" for k, v in by_figure.items()))


if __name__ == "__main__":
    run(main)
