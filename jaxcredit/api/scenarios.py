"""A sampler's weighted scenarios, to look at."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcredit.api.evaluation import bind, check_method, on_machine, request, require_eager
from jaxcredit.api.risk import GAUSSIAN
from jaxcredit.book.checks import require_float64
from jaxcredit.book.portfolio import Portfolio
from jaxcredit.measures.queries import Kind
from jaxcredit.methods.base import Method
from jaxcredit.methods.simulation.methods import MonteCarlo, Sampler
from jaxcredit.methods.simulation.scheme import Change, Draws, Outcomes, Scheme
from jaxcredit.methods.simulation.shortcut import replicate
from jaxcredit.models.base import Model, Problem
from jaxcredit.numerics.blocks import take
from jaxcredit.numerics.variates import key_from, words_of
from jaxcredit.runtime.stage import hot_stage

_PLAIN = MonteCarlo()


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Scenarios:
    """NumPy arrays. `weights @ g(losses)` is an unbiased estimate of E[g(L)].

    Attributes:
        factors: Factor draws by the model's factors. Under a `FactorModel`, their normal scores.
        scale: Under the t copula, each draw's √(χ² / df); otherwise None.
        losses: One for each scenario.
        weights: One for each scenario. They add up to 1 in expectation only.
        draw: Each scenario's row in `factors`. Only `GeometricShortcut` repeats one.
        batch: Scenarios with the same number here are not independent. For a standard error, sum
            over each batch first.
    """

    factors: np.ndarray
    scale: np.ndarray | None
    losses: np.ndarray
    weights: np.ndarray
    draw: np.ndarray
    batch: np.ndarray

    def __len__(self) -> int:
        return len(self.losses)

    def __repr__(self) -> str:
        return f"Scenarios({len(self):,} on {len(self.factors):,} factor draws)"


def sample_scenarios(
    book: Portfolio,
    level: Any = None,
    *,
    loss: Any = None,
    model: Model = GAUSSIAN,
    method: Method = _PLAIN,
    key: Array | None = None,
) -> Scenarios:
    """The scenarios behind the measures at one `level` or `loss`, with the same arguments.

    `MonteCarlo` needs neither. Unlike a measure, this takes memory for every scenario.

    >>> pool = Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
    >>> sample_scenarios(pool, method=MonteCarlo(500))
    Scenarios(500 on 500 factor draws)
    """
    require_float64()
    key = key_from(words_of(check_method(method, key)))
    if not isinstance(method, Sampler):
        raise ValueError(f"{method!r} draws no losses: give a sampler, such as TwoStep()")
    require_eager("scenarios", book, level, loss, model, method, key)
    problem = bind(book, model)[0]
    simulation: Any = method._for_tail(problem)
    problem, change, scheme = on_machine(problem, method, simulation), None, simulation.scheme
    if (level is None) == (loss is None) and not (level is None and isinstance(method, MonteCarlo)):
        raise ValueError("give either level or loss for the sampler to aim at, not both")
    if not isinstance(method, MonteCarlo):
        asked = (
            request(Kind.TAIL_PROBABILITY, loss)
            if level is None
            else request(Kind.VALUE_AT_RISK, level)
        )
        if asked.shape:
            raise ValueError("each level or loss has its own scenarios: give a single number")
        change = simulation.adapt(
            simulation.arrange(problem)[0], take(asked.queries, 0), key
        ).change

    samples, size = -(-method.samples // scheme.strata) * scheme.strata, scheme.block_size(problem)
    blocks = []
    for index in range(-(-samples // size)):
        economy, weights, inner = jax.device_get(_block(problem, change, key, index, scheme=scheme))
        losses, counts, starts = inner
        draw = np.repeat(np.arange(size), counts)
        place = np.arange(len(draw)) + (starts - np.cumsum(counts) + counts)[draw]
        states = jax.tree.map(np.transpose, economy)
        blocks.append((states, losses[place], (weights / counts)[draw], draw + index * size))
    economy, losses, weights, draw = jax.tree.map(lambda *x: np.concatenate(x), *blocks)
    kept = draw < samples
    factors, scale = take(economy, slice(samples))
    return Scenarios(
        factors,
        scale,
        losses[kept],
        weights[kept] / samples,
        draw[kept],
        draw[kept] // scheme.strata,
    )


@hot_stage
def _block(
    problem: Problem, change: Change | None, key: Array, index: int, *, scheme: Scheme
) -> Any:
    key, loans = jax.random.fold_in(key, index), problem.loans
    draws = Draws.of(problem, change, scheme, key)
    economy = draws.economy[:2]
    if scheme.inner:
        return economy, draws.weights, replicate(loans, draws.fixed(loans), key)
    found, place = (
        Outcomes.of(loans, draws.fixed(loans), change, scheme, key),
        np.arange(len(draws.weights)),
    )
    return economy, draws.weights * found.ratio, (found.loss, 0 * place + 1, place)
