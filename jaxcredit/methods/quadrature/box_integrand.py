"""A conditional law on boxes of factors: at a rule's points, and at its extremes in each box."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxcredit.draws.integrators.boxes import BoxRule, BoxValues
from jaxcredit.draws.integrators.substitution import NORMAL, UNIFORM
from jaxcredit.draws.proposals.contract import Nodes
from jaxcredit.draws.proposals.guesses import row_sizes
from jaxcredit.measures.queries import Query
from jaxcredit.methods.laws.base import Law, Resolution, Rows, TailValues
from jaxcredit.methods.quadrature.box_probes import BOUNDS, PROBES, BoxProbes, hidden_part
from jaxcredit.models.gamma_axes import box_mass
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import ratio


def evaluations(rule: BoxRule, law: Law) -> int:
    """The evaluations of the conditional law that one box costs."""
    return len(rule.weights) + (0 if law.lines else BOUNDS + rule.probed * PROBES)


def principal_frame(book: SortedBook) -> Array:
    """Orthonormal columns, by how much the rows respond along them. Gamma axes stay first."""
    factors = book.problem.factors
    rows, size = row_sizes(book.problem)
    fixed = len(factors.gamma_shapes)
    free = rows[:, fixed:]
    if not free.size:
        return jnp.eye(fixed)
    turn = jnp.linalg.eigh((free * size[:, None]).T @ free)[1][:, ::-1]
    return jnp.eye(factors.dimension).at[fixed:, fixed:].set(turn)


class BoxIntegrand(NamedTuple):
    """The tail at one threshold, or the stop-loss if the query needs that."""

    book: SortedBook
    query: Query
    law: Law
    rule: BoxRule
    frame: Array
    threshold: Any
    setup: Any

    @classmethod
    def of(cls, book: SortedBook, query: Query, x: Array, law: Law, rule: BoxRule) -> Self:
        """The boxes' axes are the principal ones, unless the rule or the law has its own."""
        plain = rule.substitution == UNIFORM or law.lines
        frame = jnp.eye(rule.dimension) if plain else principal_frame(book)
        threshold = law.threshold(book, query, x, Resolution.finest(precise=True))
        return cls(book, query, law, rule, frame, threshold, law.setup(threshold, book, query))

    def mass(self, low: Array, high: Array) -> Array:
        """The probability of each box."""
        if self.law.lines:
            return NORMAL.volume(low, high)
        factors = self.book.problem.factors
        fixed = len(factors.gamma_shapes)
        return box_mass(factors, low, high) * NORMAL.volume(low[:, fixed:], high[:, fixed:])

    def on(self, low: Array, high: Array, key: Array, bound: Any) -> tuple[BoxValues, Array]:
        """The integrand on the boxes; and each one's volume in u over its probability."""
        problem, law, rule = self.book.problem, self.law, self.rule
        z, offsets = rule.place(low, high, key)
        mass, loss = self.mass(low, high), problem.loans.loss[:, None]
        unit = ratio(rule.substitution.volume(low, high), mass)
        normals = z.reshape(-1, z.shape[-1]) @ self.frame.T
        nodes = Nodes(normals, rule.substitution.log_density(z).ravel())
        if law.lines:
            plain = nodes._replace(log_ratio=jnp.zeros_like(nodes.log_ratio))
            f = self._pick(law.block(self.setup, bound, problem, loss, plain, None)[0])
            density = jnp.exp(nodes.log_ratio).reshape(z.shape[:2]) * unit[:, None]
            f, zero = f.reshape(z.shape[:2]) * mass[:, None], 0 * mass
            # A line has no bounds, so the longest axis counts as the most sensitive.
            unbounded = zero, zero + jnp.inf, zero, high - low, (low + high) / 2
            return BoxValues(low, high, offsets, f, density, *unbounded), unit

        economy, density = nodes.states(problem.factors)
        probes = BoxProbes.of(problem, self.frame, low, high)
        p = [problem.loans.given(economy).p, probes.bounding_pds()]
        p += [probes.probing_pds()] if rule.probed else []
        further = jnp.tile(mass, BOUNDS + rule.probed * PROBES)
        weights = jnp.append(jnp.repeat(mass, z.shape[1]), further)
        rows = Rows.of(problem, loss, problem.loans.marginal.with_p(jnp.hstack(p)), weights)
        values = law.on_rows(self.setup, bound, rows, law.empty())[0]
        f, ends = jnp.split(self._pick(values), [len(density)])
        f, ends = f.reshape(z.shape[:2]), ends.reshape(-1, len(low))
        # An approximation need not be quite monotone.
        least, most = f.min(axis=1), f.max(axis=1)
        lower, upper = jnp.minimum(ends[0], least), jnp.maximum(ends[1], most)
        hidden = hidden_part(ends[BOUNDS:], least, most, upper - lower)
        if not law.monotone:
            lower, upper = 0 * lower, 0 * upper + jnp.inf
        density = density.reshape(f.shape) * unit[:, None]
        bounds = lower, upper, hidden, *probes.sides()
        return BoxValues(low, high, offsets, f, density, *bounds), unit

    def _pick(self, values: TailValues) -> Array:
        return jnp.where(self.query.uses_stop_loss, values.stop_loss, values.tail)
