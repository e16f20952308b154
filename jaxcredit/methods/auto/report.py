"""What `Auto` chose."""

from typing import Any, NamedTuple


class AutoReport(NamedTuple):
    """The choices behind one number. No draws means a closed form; no frequencies, moments."""

    draws: Any
    shifts: Any
    frequencies: Any
    sharp: Any
    exact_rows: Any
    other_rows: Any
    tabulated: Any
    # The draws that took every row and frequency.
    fine_draws: Any
    lattice_step: Any
    # The part of the error that another key would not change.
    bias: Any
    # The part of a derivative that the filter leaves in doubt.
    slope_bias: Any = 0.0
    # All draws that were made, those of pilots and of earlier rounds included.
    evaluations: Any = None
    proposal: Any = None
    # How many losses the book's exact law has, if it was found in place of the transform.
    outcomes: Any = 0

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
