"""What `Auto` chose."""

from typing import NamedTuple

from jaxcredit.draws.proposals.contract import Proposal
from jaxcredit.numerics.blocks import Count, Flag, Real


class AutoReport(NamedTuple):
    """The choices behind one number. No draws means a closed form; no frequencies, moments."""

    draws: Count
    shifts: Count
    frequencies: Count
    sharp: Flag
    exact_rows: Count
    other_rows: Count
    tabulated: Flag
    # The draws that took every row and frequency.
    fine_draws: Count
    lattice_step: Real
    # The part of the error that another key would not change.
    bias: Real
    # The part of a derivative that the filter leaves in doubt.
    slope_bias: Real = 0.0
    # All draws that were made, those of pilots and of earlier rounds included.
    evaluations: Count | None = None
    proposal: Proposal | None = None
    # How many losses the book's exact law has, if it was found in place of the transform.
    outcomes: Count = 0

    def describe(self) -> str:
        if not self.draws:
            return "closed form"
        if self.outcomes:
            return f"Auto: the exact law of {self.outcomes:,} outcomes, on {self.draws:,} nodes"
        route = "tabulated by sector" if self.tabulated else "summed directly"
        law = f"conditional moments {route}"
        if self.frequencies:
            filter_ = "sharp" if self.sharp else "smooth"
            parts = [f"transform inversion ({self.frequencies} frequencies, {filter_} filter)"]
            if self.lattice_step:
                parts.append(f"a loss lattice of step {self.lattice_step:.6g}")
            if self.exact_rows:
                parts.append(f"{self.exact_rows:,} rows exact")
            if self.other_rows:
                parts.append(f"{self.other_rows:,} rows by cumulants {route}")
            law = ", ".join(parts)
        source = f"around {self.shifts} mean shift{'s' * (self.shifts != 1)}"
        source = source if self.shifts else "from the given proposal"
        fine = f", {self.fine_draws:,} of them in full detail" * (self.fine_draws < self.draws)
        return f"Auto: {law}; {self.draws:,} Sobol factor draws {source}{fine}"
