"""What a quadrature did, for `Estimate.method`."""

import dataclasses
from typing import Any

from jaxcredit.runtime.tracing import pytree


@pytree
class QuadratureReport:
    """The work behind one number. `step` is as in `LawEstimate`."""

    description: str = dataclasses.field(metadata={"static": True})
    nodes: Any
    evaluated: Any
    step: Any

    def describe(self) -> str:
        if not self.nodes:
            return "closed form"
        text = self.description.format(nodes=self.nodes)
        if self.evaluated < self.nodes:
            text += f", {self.nodes - self.evaluated:,} of them skipped"
        if self.step:
            placed = "losses split between" if self.step < 0 else "losses on"
            text += f"; {placed} lattice points {abs(self.step):.6g} apart"
        return text
