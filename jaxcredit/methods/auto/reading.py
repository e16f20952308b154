"""From the spectra of one evaluation to the driver's `TailEstimate`."""

import jax.numpy as jnp
from jax import Array

from jaxcredit.measures.queries import Kind, Query
from jaxcredit.methods.auto.budget import Budget
from jaxcredit.methods.auto.gains import LOWEST_READING
from jaxcredit.methods.auto.inversion import Spectrum
from jaxcredit.methods.auto.layout import REPLICATES
from jaxcredit.methods.auto.measure import InversionSetup, invert
from jaxcredit.methods.auto.plan import Support, reaches
from jaxcredit.methods.auto.pullback import Solved
from jaxcredit.methods.auto.report import AutoReport
from jaxcredit.methods.auto.units import excess
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import ratio
from jaxcredit.solve.contract import TailEstimate
from jaxcredit.solve.quantile import QuantileStep

# A tail below this is rounding error, and so is a density, for each threshold, below the second.
_UNSEEN_TAIL, _UNSEEN_DENSITY = 1e-12, 1e-9
# The taper of two levels spreads the noise of the law's bulk up to this many thresholds, where it
# would hide a small tail. A root that is no more than the second number above that is not trusted.
_TWO_LEVEL_FLOOR, _CLEAR_OF_FLOOR = 0.7, 0.02
# With gains the window may hold too many lattice points to tell each from the next. So a VaR may
# err by one step, up to this many times `rtol`.
_LONGEST_STEP = 3.0
# The curvature of a mean over the tail is a density, and that of a quantile or a probability is a
# density's slope. They are trusted if no more than these parts of the density are in doubt.
_DOUBT_FOR_MEANS, _DOUBT_FOR_QUANTILES = 0.05, 0.005


def tail_estimate(
    book: SortedBook,
    query: Query,
    budget: Budget,
    state: Solved,
    support: Support,
    unseen: Array,
    leak: Array | None,
    spectra: Spectrum,
    coarse: Spectrum,
) -> TailEstimate:
    """Invert the spectra, which are as `invert` takes them, and complete the `state` with that."""
    unit, filter_, sizes = state.unit, state.filter, state.sizes.bounds
    shifted = query.seen_from(state.origin)
    edge, least = support.edge(shifted) / unit, support.least(shifted) / unit / 2
    # No unit is below the smallest loss, and one on a lattice may have been rounded up from that.
    is_lowest = unit <= support.smallest + jnp.where(state.steps > 0, 1.5 * support.step, 0.0)
    floor = jnp.where(jnp.any(coarse.transform != 0) & ~is_lowest, _TWO_LEVEL_FLOOR, 0.0)
    if state.origin is not None:
        floor = jnp.maximum(floor, LOWEST_READING)
    setup = InversionSetup(filter_, edge, least, excess(book.problem.loans, unit), unseen, floor)
    found = invert(shifted.in_units(unit), spectra, coarse, setup)

    point, scale, bias = found.point.times(unit), query.value_unit(unit), found.bias
    if state.origin is not None and leak is not None:
        threshold = jnp.where(query.at_level, state.origin + point.threshold, query.argument)
        steps = jnp.round(ratio(threshold, support.step)) * support.step
        point = point._replace(
            threshold=jnp.where(query.at_level & (support.step > 0), steps, threshold)
        )
        bias = jnp.hypot(bias, leak * sum(map(jnp.abs, query.weights(found.point))))
    report = AutoReport(
        draws=sizes.coarse * REPLICATES,
        shifts=state.draws.shifts,
        frequencies=filter_.size.astype(int),
        sharp=filter_.sharp,
        exact_rows=sizes.exact,
        other_rows=sizes.rows - sizes.exact,
        tabulated=sizes.tabulated,
        fine_draws=sizes.fine * REPLICATES,
        lattice_step=support.step * book.currency,
        bias=bias * query.value_unit(unit * book.currency),
        slope_bias=jnp.where(query.uses_stop_loss, found.tail_bias, found.density_bias),
    )
    inside = reaches(filter_, found.place, is_lowest) & (
        (floor == 0) | (found.place > floor + _CLEAR_OF_FLOOR)
    )
    reached = ~query.at_level | inside
    # Among atoms a quantile jumps, and another book's need not jump with it.
    jumps = query.asks(Kind.VALUE_AT_RISK) & (filter_.sharp | (support.step > 0))
    tolerance = budget.rtol * query.tolerance_scale(point)
    if state.origin is not None:
        one_step = jnp.clip(support.step, tolerance, _LONGEST_STEP * tolerance)
        tolerance = jnp.where(query.asks(Kind.VALUE_AT_RISK), one_step, tolerance)
    return TailEstimate(
        point,
        noise=found.noise * scale,
        state=state._replace(found=found),
        report=report,
        bias=bias * scale,
        tolerance=tolerance,
        seen=(found.point.density >= _UNSEEN_DENSITY, point.tail >= _UNSEEN_TAIL),
        step=QuantileStep(reached, unit * (found.place - 1), found.place > 1),
        deviations=jnp.where(jumps, 0.0, found.scaled_deviations * scale),
    )


def has_curvature(query: Query, state: Solved) -> Array:
    """Whether the law is smooth enough near the threshold to have a second derivative."""
    is_mean = query.asks(Kind.EXPECTED_SHORTFALL) | query.asks(Kind.STOP_LOSS)
    allowed = jnp.where(is_mean, _DOUBT_FOR_MEANS, _DOUBT_FOR_QUANTILES)
    return ~state.filter.sharp & (state.found.density_bias <= allowed)
