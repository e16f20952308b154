"""What the samplers share: pilot runs, the main run, and its summary."""

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.book.checks import as_scalar, whole_number
from jaxcredit.measures.loss_functions import Shortfall
from jaxcredit.measures.queries import Gradient, Method, Queries, Query, Solution, Spread
from jaxcredit.methods.simulation import summary
from jaxcredit.methods.simulation.histogram import Bins
from jaxcredit.methods.simulation.run import Probes, Run, finish
from jaxcredit.methods.simulation.scheme import Plan, Scheme
from jaxcredit.methods.simulation.sensitivity import Solved, differentiate
from jaxcredit.methods.simulation.shifted import STRATA
from jaxcredit.methods.simulation.targeting import Target, first_target, next_target, plan_for
from jaxcredit.models.base import Problem
from jaxcredit.runtime.control import for_each, repeat
from jaxcredit.runtime.machine import Footprint
from jaxcredit.runtime.stage import hot_stage, stage

_LEAST_PILOT = 2048


@dataclasses.dataclass(frozen=True)
class Sampler(Method):
    """A method that simulates every default."""

    samples: int = 100_000

    def __post_init__(self) -> None:
        super().__post_init__()
        samples = as_scalar(whole_number("samples", 1), self.samples)
        object.__setattr__(self, "samples", int(samples) if isinstance(samples, float) else samples)

    @property
    @abc.abstractmethod
    def _scheme(self) -> Scheme:
        """What shapes its loop."""

    @property
    def _objective(self) -> str | None:
        """What the shifts of the factors are found on, if there are any."""
        return None

    def _footprint(self, problem: Problem) -> Footprint:
        # The groups' sums for contributions; then the histogram and the search for shifts.
        fixed = 2000 * len(problem.loans.loss) + 4e7 + 2e5 * problem.factors.dimension
        per_cell = 200 * problem.loans.marginal.relative_memory
        return Footprint(fixed, per_cell, STRATA * self._scheme.cells_per_draw(problem))

    def _solve(self, problem: Problem, queries: Queries, key: Array) -> Solution:
        return for_each(_solve_one, queries, problem, self, key)

    def _differentiate(
        self,
        problem: Problem,
        queries: Queries,
        key: Array,
        solution: Solution,
        exposures_only: bool,
    ) -> Gradient:
        settings = {"scheme": self._scheme, "exposures_only": exposures_only}
        return for_each(differentiate, (queries, solution.state), problem, key, **settings)

    def _planned(self, query: Any, problem: Problem, key: Array) -> tuple[Target, Plan]:
        """The plan for one query, after as many pilot runs as it takes to find the threshold."""
        scheme, objective = self._scheme, self._objective

        def plan(target: Target) -> Plan:
            return plan_for(query, target, problem, _side_key(key, target), objective, scheme)

        def pilot(target: Target) -> Target:
            first = plan(target)
            found = self._run(query, target, first, problem, _side_key(key, target), pilot=True)
            return next_target(query, target, first, found)

        target = first_target(query, piloted=not scheme.direct)
        if not isinstance(query, Spread):
            target = repeat(_unsettled, pilot, target)
        return target, plan(target)

    def _run(
        self, query: Any, target: Target, plan: Plan, problem: Problem, key: Array, *, pilot: bool
    ) -> Solution:
        run = _begin(query, target, plan, problem, self.samples, scheme=self._scheme, pilot=pilot)
        run = finish(run, problem, plan, key, self._scheme)
        return _summarize_one(
            problem, query, run, plan, scheme=self._scheme, name=type(self).__name__
        )


def _solve_one(query: Any, problem: Problem, sampler: Sampler, key: Array) -> Solution:
    return sampler._run(query, *sampler._planned(query, problem, key), problem, key, pilot=False)


def solve_together(
    problem: Problem, queries: Queries, samples: int, key: Array, name: str
) -> Solution:
    """Answer all queries from one plain sample."""
    run = finish(_begin_plain(queries, samples), problem, None, key, Scheme())
    return _summarize_all(problem, queries, run, name=name)


@stage
def _unsettled(target: Target) -> Array:
    return ~target.settled


@stage
def _side_key(key: Array, target: Target) -> Array:
    """For a plan or a pilot. The main run's blocks count up from 0."""
    return jax.random.fold_in(key, 2**32 - 1 - target.pilots)


@stage
def _begin_plain(queries: Queries, samples: int) -> Run:
    cuts = summary.cut(queries) if isinstance(queries, Query) else jnp.zeros(0)
    return Run.begin(jnp.asarray(samples).astype(int), cuts, None, queries.active.any())


@stage
def _begin(
    query: Any,
    target: Target,
    plan: Plan,
    problem: Problem,
    samples: int,
    *,
    scheme: Scheme,
    pilot: bool,
) -> Run:
    size = jnp.asarray(samples).astype(int)
    size = jnp.maximum(size // 64, _LEAST_PILOT) if pilot else size
    size = -(-size // scheme.strata) * scheme.strata
    loss = jnp.where(jnp.isnan(target.loss), plan.aim, target.loss)
    probes = Probes(
        loss * (1 + summary.SLACK), loss, query if isinstance(query, Shortfall) else None
    )
    if isinstance(query, Query):
        probes = probes._replace(cut=jnp.where(query.at_level, probes.cut, summary.cut(query)))
    elif isinstance(query, Spread):
        probes = probes._replace(loss=problem.loans.expected_losses.sum())
    return Run.begin(size, probes.cut[None], probes if scheme.clustered else None, query.active)


def _summary(
    problem: Problem, query: Any, run: Run, bins: Bins, plan: Plan | None, scheme: Scheme, name: str
) -> Solution:
    draws = jnp.where(query.active, run.samples, 0)
    shifts = jnp.array(0)
    if plan is not None and plan.shifts is not None:
        shifts = jnp.sum((plan.shifts.share > 0) & plan.shifts.location.any(axis=1))
    scenarios = jnp.maximum(bins.counts.sum().astype(int), draws)
    report = summary.SampleReport(name, draws, scenarios, shifts, None)
    sample = summary.WeightedSample(
        bins, 1.0 * run.samples, run.samples / scheme.strata, run.moments, report
    )
    mean = problem.loans.expected_losses.sum()
    if isinstance(query, Spread):
        found = summary.summarize_spread(sample, mean)
    elif isinstance(query, Shortfall):
        found = summary.summarize_shortfall(query, sample, mean + problem.loans.loss.max())
    else:
        found = summary.summarize_tail(query, sample)
    return found._replace(state=Solved(found.state, found.error, draws, plan))


@hot_stage
def _summarize_one(
    problem: Problem, query: Any, run: Run, plan: Plan, *, scheme: Scheme, name: str
) -> Solution:
    return _summary(problem, query, run, Bins.of(run.histogram, run.samples), plan, scheme, name)


@hot_stage
def _summarize_all(problem: Problem, queries: Queries, run: Run, *, name: str) -> Solution:
    bins = Bins.of(run.histogram, run.samples)
    return lax.map(lambda query: _summary(problem, query, run, bins, None, Scheme(), name), queries)
