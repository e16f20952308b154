"""The boxes that an adaptive integrator ends with, to look at."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcredit.api.evaluation import bind, check_method, request, require_eager, solution_of
from jaxcredit.api.risk import GAUSSIAN
from jaxcredit.book.checks import as_floats, require_float64
from jaxcredit.book.portfolio import Portfolio
from jaxcredit.draws.integrators.boxes import Subdividing
from jaxcredit.draws.integrators.substitution import NORMAL
from jaxcredit.measures.display import optional
from jaxcredit.measures.estimate import Estimate
from jaxcredit.measures.queries import Kind
from jaxcredit.measures.status import warn_of
from jaxcredit.methods.base import Method
from jaxcredit.methods.integrated import Integrated
from jaxcredit.models.base import Model
from jaxcredit.numerics.blocks import take

# The bounds are widened by these, for the transform's aliasing and rounding and for skipped nodes.
_RELATIVE_SLACK, _ABSOLUTE_SLACK = 3e-7, 1e-14


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AdaptedMesh:
    """The boxes for one tail probability, as NumPy arrays with a first axis of boxes.

    Attributes:
        estimate: What `tail_probability` gives.
        lower: A bound on it from each row's least PD in each box. Under `Exact` on the book's own
            lattice the bounds hold for the true value, and otherwise for the law's integral.
        upper: The other bound, which includes all that lies outside the boxes.
        low: One corner of each box, along the columns of `frame`.
        high: The opposite corner.
        frame: The boxes' axes, in independent standard normals. The t copula's scale is the first.
        values: Each box's part of the probability, by the points that steered the splitting.
        errors: Each box's own error.
        evaluations: Those spent on the mesh.

    Example:
        >>> import jaxcredit as jc
        >>> pool = jc.Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
        >>> mesh = jc.adapted_mesh(pool, 5.0, method=jc.Normal(jc.GenzMalik()))
        >>> bool(mesh.lower <= mesh.estimate.value <= mesh.upper)
        True
    """

    estimate: Estimate
    lower: float
    upper: float
    low: np.ndarray
    high: np.ndarray
    frame: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    evaluations: int

    def __len__(self) -> int:
        return len(self.low)

    def __repr__(self) -> str:
        bounds = f"between {self.lower:.6g} and {self.upper:.6g}"
        return f"AdaptedMesh({len(self):,} boxes, {bounds}, {self.estimate})"

    @property
    def centres(self) -> np.ndarray:
        """Each box's median in the independent standard normals, boxes by dimensions."""
        return np.asarray(NORMAL.at(self.low, self.high, 0.5)) @ self.frame.T  # type: ignore[arg-type]

    def plot(self, axes: tuple[int, int] = (0, 1), ax: Any = None) -> Any:
        """Draw the outlines of the boxes, projected on two of their axes.

        Args:
            axes: The positions of the two axes.
            ax: The Matplotlib axes to draw on. By default, those of a new figure.

        Returns:
            The Matplotlib axes.
        """
        dimension = self.low.shape[1]
        if len(axes) != 2 or axes[0] == axes[1] or not set(axes) <= set(range(dimension)):
            raise ValueError(f"axes is {axes}: give two different axes of the mesh's {dimension}")
        ax = optional("matplotlib.pyplot", "plot").subplots()[1] if ax is None else ax
        collections = optional("matplotlib.collections", "plot")
        (left, bottom), (right, top) = self.low[:, axes].T, self.high[:, axes].T
        corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
        outlines = np.unique(corners.transpose(2, 0, 1), axis=0)
        style: dict[str, Any] = {"facecolors": "none", "edgecolors": "C0", "linewidths": 0.4}
        ax.add_collection(collections.PolyCollection(list(outlines), **style))
        ax.set(xlim=(left.min(), right.max()), ylim=(bottom.min(), top.max()))
        ax.set(xlabel=f"axis {axes[0]}", ylabel=f"axis {axes[1]}", title=f"{len(self):,} boxes")
        return ax


def adapted_mesh(
    book: Portfolio,
    loss: Any,
    *,
    method: Method,
    inclusive: bool = False,
    model: Model = GAUSSIAN,
    key: Array | None = None,
) -> AdaptedMesh:
    """The boxes of factors that `tail_probability` integrates over, and bounds on P(L > x).

    The conditional tail probability rises with every PD. So its values at the least and at the
    greatest PDs in a box, times the box's probability, bound that box's part of the integral.

    Args:
        book: The loans.
        loss: One threshold x, in the currency of `ead`.
        method: `Normal`, `Saddlepoint` or `Exact`, with `GenzMalik` or `AdaptiveMonteCarlo`.
        inclusive: Whether a loss equal to x belongs to the tail.
        model: The law of joint defaults.
        key: The random key. By default, a fixed one.

    Returns:
        An `AdaptedMesh`. It has no fixed size, so call this outside `jit`.

    Example:
        >>> import jaxcredit as jc
        >>> pool = jc.Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
        >>> mesh = adapted_mesh(pool, 5.0, method=jc.Normal(jc.GenzMalik()))
        >>> round(float(mesh.estimate.value), 2)  # By the normal approximation.
        0.04
    """
    require_float64()
    if not isinstance(method, Integrated) or not isinstance(method.integrator, Subdividing):
        raise ValueError(f"method is {method!r}: give one such as Normal(GenzMalik())")
    require_eager("a mesh", book, loss, model, method, key)
    if as_floats("loss", loss).ndim:
        raise ValueError("each loss has its own mesh: give a single number")
    problem, valid = bind(book, model, method)
    if method._law.lines:
        raise ValueError("LargePool's boxes hold lines, and have no bounds: use Normal or Exact")
    asked = request(Kind.TAIL_PROBABILITY, loss, inclusive=inclusive)
    estimate, _, solution = solution_of(
        book, problem, valid, asked, method, check_method(method, key)
    )
    warn_of(estimate)
    mesh = jax.device_get(solution.estimate.state.plan.mesh)
    low, high, regions = take((mesh.low, mesh.high, mesh.regions), slice(mesh.count))
    slack = _RELATIVE_SLACK * regions.upper.sum() + _ABSOLUTE_SLACK
    lower, upper = regions.lower.sum() - slack, regions.upper.sum() + slack + mesh.left_out
    bounds = np.clip([lower, upper] if mesh.count else [estimate.value] * 2, 0, 1).tolist()
    parts = low, high, mesh.frame, regions.value, np.hypot(regions.error, regions.hidden)
    return AdaptedMesh(estimate, bounds[0], bounds[1], *parts, max(int(mesh.spent), 0))
