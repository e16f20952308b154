"""What a user's functions do, found by trying them: faults, slopes, smoothness and bounds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.models.custom.functions import REACH, SLACK, Draw, Functions
from jaxcredit.numerics.special import normal_quantile

# The row's own factor is tried at these values, as close together as those of a sector's table.
_GRID = np.linspace(-REACH, REACH, 64)
# At every so many of them, all thresholds are tried, each beside one that is a little higher.
_STRIDE = 9
# The slopes are those of a probit, between a normal of 0 and this one.
_STRESS = -2.0
# A table interpolates a function to 1e-4 if its sixth differences are below this part of it.
_SMOOTH = 0.03
# There, values below this count as this.
_SMALL = 1e-3
# A row that is not so smooth is given at least this steepness, with which none is tabulated.
_ROUGH = 2.0
# The rows that are tried at a time.
_BLOCK = 512
_NAN = "conditional_pd returns a NaN {where}: make it a number for any normals from -9 to 9"
_NO_CHANCE = (
    "conditional_pd returns {value:.6g} {where}, outside [0, 1]: make it a probability for any "
    "normals from -9 to 9, if need be with jnp.clip"
)
# The first two are looked for at the threshold of default, and at all thresholds.
_FAULTS = (
    *(_NAN, _NAN, _NO_CHANCE, _NO_CHANCE),
    "conditional_pd falls with pd {where}: make it rise with pd",
    "severity returns a NaN or an infinity {where}: make it finite for any normals from -9 to 9",
    "severity returns {value:.6g} {where}, which is negative: make it 0 or more",
)


class Findings(NamedTuple):
    """For each row.

    Attributes:
        fault: Whether it has each of the `_FAULTS`.
        witness: For each of those the value, the `pd` and the own factor at which it showed.
        slopes: Of the PD's probit, in the own factor and then in each shared normal.
        top: The largest severity, and `typical` is that where all normals are 0.
    """

    fault: Array
    witness: Array
    slopes: Array
    steepness: Array
    top: Array
    typical: Array


def probe(functions: Functions, rows: Any, below: Array, defaults: int, shared: int) -> Findings:
    """For rows with these chances `below` their thresholds, of which so many are defaults."""
    functions, rows, below = lax.stop_gradient((functions, rows, below))
    # Beside the grid, each shared normal goes to both of its ends, in some order.
    corners = np.random.default_rng(0).choice([-REACH, -3.0, 3.0, REACH], (len(_GRID), shared))
    grid = Draw(_GRID, 0 * corners)
    everywhere = Draw(np.tile(_GRID, 2), np.vstack([grid.shared, corners])) if shared else grid
    axes = _STRESS * np.eye(2 + shared, 1 + shared, -1)
    stressed = Draw(axes[:, 0], axes[:, 1:])
    few = jax.tree.map(lambda x: x[::_STRIDE], everywhere)

    def of_row(given: tuple[Any, Array]) -> Findings:
        row, pds = given

        def chances(pds: Array, draws: Draw) -> Array:
            return jax.vmap(functions.chances, (None, 0, None))(pds, draws, row)

        def factors(draws: Draw) -> Array:
            return jax.vmap(functions.factor, (0, None))(draws, row)

        pd = pds[defaults - 1, None]
        p, severity = chances(pd, everywhere), factors(everywhere)
        each, higher = jnp.split(chances(jnp.append(pds, pds + pds * (1 - pds) / 8), few), 2, 1)
        falls = (higher < each - SLACK) | (jnp.diff(each, axis=1, append=jnp.inf) < -SLACK)
        seen = (p, pd, everywhere), (each, pds, few)
        tests: Any = (
            *((jnp.isnan(x[0]), *x) for x in seen),
            *((jnp.abs(x[0] - 0.5) > 0.5 + SLACK, *x) for x in seen),
            (falls, each, pds, few),
            (~jnp.isfinite(severity)[:, None], severity[:, None], pd, everywhere),
            (severity[:, None] < 0, severity[:, None], pd, everywhere),
        )
        fault, witness = map(jnp.stack, zip(*(_witness(*test) for test in tests), strict=True))

        probits = normal_quantile(jnp.clip(chances(pd, stressed)[:, 0], 1e-30, 1 - 1e-15))
        slopes, top = (probits[1:] - probits[0]) / _STRESS, jnp.maximum(severity.max(), 1e-30)
        rough = _is_rough(p[: len(_GRID), 0]) | _is_rough(severity[: len(_GRID)] / top)
        steepness = jnp.maximum(jnp.linalg.norm(slopes), rough * _ROUGH)
        typical = jnp.maximum(severity[len(_GRID) // 2], _SMALL**2 * top)
        return Findings(fault, witness, slopes, steepness, top, typical)

    return lax.map(of_row, (rows, below), batch_size=min(_BLOCK, len(below)))


def _witness(is_wrong: Array, values: Array, pds: Array, draws: Draw) -> tuple[Array, Array]:
    """Whether any of draws by thresholds is wrong, and the case nearest to a usual economy."""
    distance = np.abs(draws.own) + np.abs(draws.shared).sum(axis=1)
    place = jnp.argmin(jnp.where(is_wrong, distance[:, None], np.inf))
    draw, column = jnp.divmod(place, is_wrong.shape[1])
    return is_wrong.any(), jnp.stack(
        [values[draw, column], pds[column], jnp.asarray(draws.own)[draw]]
    )


def _is_rough(values: Array) -> Array:
    near = sum(values[k : len(values) - 6 + k] for k in range(7))
    return jnp.any(jnp.abs(jnp.diff(values, 6)) > _SMOOTH * (near + _SMALL))


def explained(found: Findings) -> str | None:
    """The message for the first fault, if there is one. The findings must be known."""
    kinds, rows = np.nonzero(np.asarray(lax.stop_gradient(found.fault)).T)
    if not kinds.size:
        return None
    value, pd, own = np.asarray(lax.stop_gradient(found.witness))[rows[0], kinds[0]]
    where = f"in a row with a pd of {pd:.6g}, where draw.own is {own:.3g}"
    return _FAULTS[kinds[0]].format(value=value, where=where)
