"""The note on how a tape's columns were read, and on what was assumed where none says."""

from collections.abc import Iterator
from typing import Any

from jaxcredit.book.messages import listed
from jaxcredit.io.tape import FRACTIONS, Tape


def describe_columns(tape: Tape, arguments: dict[str, Any], labels: list[str]) -> str:
    """One line. `arguments` are those of `Portfolio`."""

    def unit(part: str, name: str) -> str:
        found = tape.stated_unit(part, name) if part in (*FRACTIONS, *tape.series) else None
        return f" in {found}" * (found not in (None, "fraction"))

    shown = {part: x for part, x in tape.columns.items() if part != "rating" or part not in labels}
    words = [", ".join(k + f" from {x!r}" * (x != k) + unit(k, x) for k, x in shown.items())]
    for kind, names in tape.series.items():
        span = " to ".join(dict.fromkeys(map(repr, (names[0], names[-1]))))
        words.append(f"{'cumulative ' * (kind == 'pd')}{kind} from {span}{unit(kind, names[0])}")
    words += _assumed(tape, {name for name, x in arguments.items() if x is not None})
    for kind, names in (("loadings", list(tape.parts.loadings.values())), ("labels", labels)):
        words += [f"{kind} {listed(names)}"] * bool(names)
    if "" in (ratings := arguments.get("rating", ())):
        words.append(f"no rating is given in {ratings.count(''):,} of the rows")
    if "" in (obligors := arguments.get("obligor", ())):
        words.append(f"no borrower is named in {obligors.count(''):,} of the rows")
    return "its columns: " + "; ".join(words)


def _assumed(tape: Tape, given: set[str]) -> Iterator[str]:
    columns, layout = tape.columns, tape.layout
    if layout.curves is not None:
        period = layout.transitions.period
        horizon = "one year" if period == 1 else f"{period:g} years"
        yearly = ", with yearly coupons" * ("frequency" not in columns)
        yield f"values {horizon} from today, on the curves{yearly}"
    if layout.times is not None:
        if "pd" in given or (tape.parts.is_mixed and "pd" in columns):
            yield "pd is for one year, at a flat hazard"
        if "transitions" in given and "values" not in given:
            yield "PD curves from the transition matrix, and no migration"
        if "maturity" in given and "repayment" not in given:
            yield "bullet repayment"
        if not {"maturity", "profile"} & given:
            yield "no maturity or profile, so constant exposures"
        if "discount" not in given:
            yield "no discounting"
    if "ead" not in columns:
        yield f"ead = drawn + ccf * {'(limit - drawn)' if 'limit' in columns else 'undrawn'}"
