"""A rating transition matrix, and the same chain over other horizons."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.book import horizons
from jaxcredit.book.checks import Rule, arrays_for, as_floats, as_scalar, choice, known_years
from jaxcredit.book.columns import on_device
from jaxcredit.book.limits import check_size, shape_of
from jaxcredit.book.messages import quoted
from jaxcredit.book.rating_scale import OF_MATRIX, scales_of
from jaxcredit.book.transition_rules import (
    check_matrix,
    check_order,
    checked_states,
    is_valid,
    matrix_table,
)
from jaxcredit.runtime.caller import warn_caller
from jaxcredit.runtime.tracing import concrete, is_traced

_METHODS = "root", *horizons.GENERATOR_REPAIRS
_TIME = Rule("time", lambda x: (x >= 0) & (x < np.inf), "give a time, 0 or more")
_PERIOD = Rule("period", lambda x: (x > 0) & (x < np.inf), "give the years that the matrix covers")
# Times such as 10 * 0.1 miss a whole number by floating-point noise, and are taken for it.
_WHOLE = 1e-9
# A repair warns if it moves a row by more than this, in summed absolute probability. The agencies'
# long-run matrices move far less.
_LARGE_REPAIR = 0.02


@dataclasses.dataclass(frozen=True, eq=False)
class Generator:
    """The transition rates Q of a chain in continuous time. NumPy takes it for its `matrix`.

    Attributes:
        matrix: Rates per unit of time. None is negative off the diagonal, and each row sums to 0.
        states: The names of its rows and columns.
        distance: Σ |P - exp(Q · period)| over all entries, for the matrix P that it came from.
    """

    matrix: np.ndarray
    states: tuple[str, ...]
    distance: float

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.matrix, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        title = f"Generator(percent per unit of time, distance {self.distance:.3g})"
        return f"{title}\n{matrix_table(self.matrix, self.states)}"


@jax.tree_util.register_pytree_with_keys_class
class Transitions:
    """A rating transition matrix: an immutable pytree whose one leaf is `matrix`.

    P[i, j] is the chance that a name in state i is in state j one period later. The states run
    from the best rating to default, which is last and which no name leaves.

    Args:
        matrix: Fractions, from rows to columns. The default row may be left out. A row may miss 1
            by 0.001 through rounding, and is kept as it is. It may be traced.
        states: The names of the columns. A data frame has its own. Otherwise they are "1", "2"
            and so on, and "D".
        period: The years that the matrix covers.

    Attributes:
        notes: How the matrix was read or derived, in words.
        distance: For a result of `over`, how far the repair is from the given matrix; else None.
            Neither this nor `notes` passes through a JAX transformation.

    Example:
        >>> moves = Transitions([[0.9, 0.09, 0.01], [0.1, 0.8, 0.1]], ["A", "B", "D"])
        >>> moves.ratings, moves.pd_curve([1, 2]).round(3).tolist()
        (('A', 'B'), [[0.01, 0.028], [0.1, 0.181]])
    """

    matrix: Array
    states: tuple[str, ...]
    period: float
    # The period in the unit of the methods' times: years, but 1 in a result of `over`.
    _span: float
    notes: tuple[str, ...] = ()
    distance: float | None = None

    def __init__(self, matrix: Any, states: Sequence[Any] | None = None, period: Any = 1.0) -> None:
        check_size(ratings=max(shape_of(matrix)[:2]) - 1, source="the matrix")
        period = as_scalar(_PERIOD, known_years("period", period))
        numbers = as_floats("matrix", matrix)
        names = checked_states(states, matrix, numbers.shape)
        if len(numbers) < len(names):
            xp = arrays_for(numbers)
            numbers = xp.vstack([numbers, np.eye(len(names))[-1:]])
        if (known := concrete(numbers)) is not None:
            check_matrix(known, names)
            check_order(known, names)
        vars(self).update(vars(_rebuilt(numbers, (names, period, period))))

    @property
    def ratings(self) -> tuple[str, ...]:
        """The states without default."""
        return self.states[:-1]

    def over(self, time: float, method: str = "root") -> "Transitions":
        """The matrix over another horizon, for a Markov chain that does not change with time.

        Under "root", n whole periods and a part f of one give Pⁿ · R. R is P^f with each row moved
        to the nearest probability vector (Kreinin and Sidelnikova, 2001), and `distance` is
        Σ |P - R^(1/f)|. The other methods give exp(time · Q), and the distance of `generator`.

        Args:
            time: In years: 0.25 is a quarter. A result of `over` counts in its own periods.
            method: "root", "weighted" or "diagonal". A traced matrix needs whole periods of "root".

        Returns:
            A `Transitions` whose period is `time`.

        Example:
            >>> half = Transitions([[0.81, 0.19]], ["A", "D"]).over(0.5)
            >>> round(float(half.matrix[0, 1]), 6), round(half.distance, 6)
            (0.1, 0.0)
        """
        time = as_scalar(_TIME, known_years("time", time))
        (matrix,), distance = self._matrices(np.array([time]), method)
        if time != self._span:
            matrix = _with_unit_rows(matrix)
        years = time * (self.period / self._span)
        note = f"over {years:g} years; the distance from the given matrix is {distance:.3g}"
        return _rebuilt(matrix, (self.states, years, 1.0), (*self.notes, note), distance)

    def generator(self, method: str = "weighted") -> Generator:
        """Rates Q with exp(Q · period) near P: log P / period, with none below 0.

        The repairs are those of Israel, Rosenthal and Wei (2001). What a row of P misses of 1 by
        rounding is first put on its diagonal, and the distance is from that matrix.

        Args:
            method: What makes up for the rates that were raised to 0: the whole row in proportion
                to absolute size ("weighted"), or the diagonal alone ("diagonal").

        Returns:
            The `matrix` of rates, its `states`, and the `distance` Σ |P - exp(Q · period)|.

        Example:
            >>> rates = Transitions([[0.9, 0.1]], ["A", "D"]).generator()
            >>> rates.matrix[0].round(4).tolist()
            [-0.1054, 0.1054]
        """
        choice("method", method, horizons.GENERATOR_REPAIRS)
        matrix = horizons.with_rounding_on_diagonal(self._known("a generator"))
        rates = horizons.repaired_generator(matrix, method)
        distance = self._distance(matrix, horizons.exponential(rates, 1.0))
        return Generator(rates / self._span, self.states, distance)

    def pd_curve(self, times: Any, method: str = "root") -> Any:
        """Each rating's cumulative PD: the default column of `over(t, method)` at each time t.

        After n whole periods under "root" that is Pⁿ's, which can be differentiated in the matrix.

        Args:
            times: As in `over`. They cannot be traced.
            method: As in `over`.

        Returns:
            An array of ratings by times, which never falls with time. For one number, a vector.

        Example:
            >>> Transitions([[0.81, 0.19]], ["A", "D"]).pd_curve([0.5, 1, 2]).round(4).tolist()
            [[0.1, 0.19, 0.3439]]
        """
        check_size(times=shape_of(times)[0], source="the curve")
        _TIME.enforce(known := known_years("time", times))
        if known.ndim > 1 or not known.size:
            raise ValueError(f"times has shape {known.shape}: give a number or a vector of them")
        rising, places = np.unique(known, return_inverse=True)
        matrices, _ = self._matrices(rising, method)
        xp = arrays_for(matrices)
        curve = xp.stack([matrix[:-1, -1] for matrix in matrices], axis=1)
        if xp is np:
            # Each root is repaired on its own, so a tiny PD could dip from one time to the next.
            curve = np.maximum.accumulate(curve, axis=1)
        # Rows that were rounded up can take a very long horizon past 1.
        return xp.where(curve > 1, 1.0, curve)[:, places]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.matrix, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        title = f"Transitions({len(self.ratings)} ratings and default"
        title += f", over {self.period:g} years" * (self.period != 1)
        if is_traced(self.matrix) or np.shape(self.matrix) != (len(self.states),) * 2:
            return f"{title})"
        table = matrix_table(np.asarray(self.matrix), self.states)
        return "\n".join([f"{title}, in percent)", table, *self.notes])

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a Transitions is immutable: build another from a matrix and states")

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[Any, ...]]:
        """JAX's pytree protocol."""
        return [(jax.tree_util.GetAttrKey("matrix"), self.matrix)], _fixed(self)

    @classmethod
    def tree_unflatten(cls, fixed: tuple[Any, ...], leaves: Sequence[Any]) -> "Transitions":
        """JAX's pytree protocol."""
        moves = object.__new__(cls)
        vars(moves).update(matrix=leaves[0], states=fixed[0], period=fixed[1], _span=fixed[2])
        return moves

    def _matrices(self, given_times: np.ndarray, method: str) -> tuple[list[Any], float]:
        """The matrix at each time, and the largest distance of any repair."""
        if choice("method", method, _METHODS) != "root":
            rates = self.generator(method)
            return [horizons.exponential(rates.matrix, t) for t in given_times], rates.distance
        exact = given_times / self._span
        times = np.where(np.abs(exact - exact.round()) < _WHOLE, exact.round(), exact).tolist()
        roots, distance = {}, 0.0
        for part in sorted({time % 1 for time in times} - {0.0}):
            given = self._known("a part of a period")
            roots[part] = horizons.repaired_root(given, part)
        if roots:
            wholes = (horizons.compounded(root, part) for part, root in roots.items())
            distance = self._distance(given, max(wholes, key=lambda x: np.abs(x - given).sum()))
        powers = [self._power(int(time)) for time in times]
        return [
            x @ roots[t % 1] if t % 1 else x for x, t in zip(powers, times, strict=True)
        ], distance

    def _power(self, periods: int) -> Any:
        if not is_traced(self.matrix):
            return np.linalg.matrix_power(np.asarray(self.matrix, float), periods)
        # The default row is no parameter, so it gets no derivative. Under jit no check can raise.
        matrix = self.matrix.at[-1].set(np.eye(len(self.states))[-1])
        poison = jnp.where(is_valid(self.matrix), 1.0, jnp.nan)
        return poison * jnp.linalg.matrix_power(matrix, periods)

    def _known(self, what: str) -> np.ndarray:
        if is_traced(self.matrix):
            raise ValueError(
                f"the matrix is traced, and {what} needs a repair that has no derivative: use "
                "whole periods, or call over() outside jit and grad and trace its result"
            )
        return np.asarray(self.matrix, float)

    def _distance(self, given: np.ndarray, repaired: np.ndarray) -> float:
        by_row = np.abs(given - repaired).sum(1)
        if not by_row.max() <= _LARGE_REPAIR:
            warn_caller(
                f"the repair moves row {quoted(self.states[by_row.argmax()])} by "
                f"{by_row.max():.3g} in summed probability, so no chain in continuous time fits "
                "this matrix well: use whole periods, or a matrix from more data"
            )
        return float(by_row.sum())


def with_notes(moves: Transitions, notes: Sequence[str]) -> Transitions:
    """The same matrix, with this account of where it came from."""
    return _rebuilt(moves.matrix, _fixed(moves), tuple(notes))


def pds_by_year(moves: Transitions, years: Sequence[float]) -> Any:
    """`pd_curve` at times in years, also for a result of `over`."""
    return moves.pd_curve(np.array(years) * (moves._span / moves.period))


def side_by_side(scales: Sequence[Transitions]) -> Transitions:
    """Matrices of one period as the blocks of one, with a common default state.

    The later ones' ratings get a number, as in "BBB of matrix 2", by which `scales_of` knows them.
    """
    if len(scales) == 1:
        return scales[0]
    xp, size = arrays_for(scales), sum(len(moves.ratings) for moves in scales)
    check_size(ratings=size, source="with the ratings of all its matrices, the book")
    names, blocks = list[str](), []
    for moves in scales:
        places = [*range(len(names), len(names) + len(moves.ratings)), size]
        blocks.append(xp.asarray(moves.matrix)[:-1] @ np.eye(size + 1)[places])
        number = f"{OF_MATRIX}{scales_of(names)[-1] + 2}" if names else ""
        names += [name + number for name in moves.ratings]
    states = (*names, scales[0].states[-1])
    return _rebuilt(xp.vstack([*blocks, np.eye(size + 1)[-1:]]), (states, *_fixed(scales[0])[1:]))


def _fixed(moves: Transitions) -> tuple[Any, ...]:
    return moves.states, moves.period, moves._span


def _rebuilt(matrix: Any, fixed: Any, notes: Any = (), distance: Any = None) -> Transitions:
    moves = Transitions.tree_unflatten(fixed, [on_device(matrix)])
    vars(moves).update(notes=notes, distance=distance)
    return moves


def _with_unit_rows(matrix: Any) -> Any:
    """Rounding compounds in a power. Scale it out of the ratings' columns, and keep the PDs."""
    xp = arrays_for(matrix)
    pds = xp.where(matrix[:, -1:] > 1, 1.0, matrix[:, -1:])
    alive = matrix[:, :-1].sum(1, keepdims=True)
    return xp.hstack([matrix[:, :-1] * ((1 - pds) / xp.where(alive > 0, alive, 1.0)), pds])
