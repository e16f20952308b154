"""From a book's outcomes and a model's latent variables to the rows that methods work on."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.book.checks import Rule
from jaxcredit.book.portfolio import Portfolio, row_name
from jaxcredit.models.arrays import Arrays
from jaxcredit.models.base import Model, Problem, Traits
from jaxcredit.models.factors import Factors
from jaxcredit.models.lgd.base import RandomLGD, Systematic, as_random_lgd
from jaxcredit.models.links.fates import LinkedFactors
from jaxcredit.models.links.graph import PARENT
from jaxcredit.models.links.groups import Groups
from jaxcredit.models.links.rows import Links
from jaxcredit.models.loans import Loans, Mean, Response
from jaxcredit.models.losses.base import ConditionalLoss
from jaxcredit.models.losses.bernoulli import Bernoulli
from jaxcredit.models.losses.ordered import OrderedOutcomes, Range
from jaxcredit.models.losses.ordered_random_lgd import OrderedRandomLGD
from jaxcredit.models.losses.random_lgd import RandomSeverity
from jaxcredit.models.outcomes import Outcomes
from jaxcredit.numerics.blocks import moved, ratio

PD = Rule("pd", lambda x: x <= 1, "give a probability between 0 and 1 (1.5% is 0.015)")
# Thresholds have no finite slope at PDs of 0 and 1. Those are moved this far inside, and keep the
# one-sided derivative.
_PD_MARGIN = 1e-15
# A loss below this part of a row's largest is a difference of equal values, and is made 0.
_ROUNDING = 1e-13


class Latent(NamedTuple):
    """A book's latent variables under a model.

    Attributes:
        thresholds: Rows by outcomes.
        systematic: From a PD and its threshold, how those defaults depend on each row's own
            factor; and whether that was found accurately.
        severity: A factor on each row's loss in default, with its bound `top`, or None.
        keeps_pds: Whether the mean of each conditional probability is the book's.
        only_other: If it has a closed form: from another row for each row, the probability that
            the other defaults from its own cause and this one does not.
    """

    factors: Factors
    response: Response
    thresholds: Array
    systematic: Callable[[Array, Array], tuple[Systematic, Any]]
    valid: Array
    severity: Any = None
    keeps_pds: bool = True
    only_other: Callable[[Array], Array] | None = None


@dataclasses.dataclass(frozen=True)
class ThresholdModel(Model):
    """Each outcome of a row is an interval of its latent variable. Such a model takes any book."""

    lgd: RandomLGD | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "lgd", as_random_lgd(self.lgd))

    @abc.abstractmethod
    def _latent(self, book: Arrays, outcomes: Outcomes) -> Latent:
        """The latent variables of a book that has one row for each borrower."""

    def _fault(self, problem: Problem) -> str | None:
        return getattr(self.lgd, "_fault", None)

    @property
    def _traits(self) -> Traits:
        return Traits(binds_slowly=self.lgd is not None)

    @property
    def _has_intercept(self) -> bool:
        """Whether the factors must end with one more normal, for the LGD."""
        return self.lgd is not None and self.lgd._has_random_intercept

    def _check_features(self, book: Portfolio) -> None:
        PD.enforce(book.pd, lambda row: row_name(book, row))
        if self.lgd is not None:
            self.lgd._check(book)

    def _bind(self, book: Arrays) -> tuple[Problem, Array]:
        outcomes = book.outcomes or Outcomes(book.pd[:, None])
        latent = self._latent(book, outcomes)
        loss, valid = book.ead * book.lgd, PD.flag(book.pd)
        law: ConditionalLoss = Bernoulli(book.pd[:, None])
        top, lgd, average, sound = self._severity(book, outcomes, latent)
        if book.outcomes is not None:
            size, law = _ordered(outcomes, top, lgd, average, book.is_signed)
            loss = book.ead * size
        elif lgd is not None:
            loss, law = top * (loss if self.lgd is None else book.ead), lgd
        problem = Problem(Loans(loss, book.count, latent.response, law), latent.factors)
        if not latent.keeps_pds:
            problem = problem.with_loans(mean=Mean())
        if book.links is not None:
            problem = _linked(problem, book, outcomes, latent)
        return problem, latent.valid & valid & sound

    def _severity(self, book: Arrays, outcomes: Outcomes, latent: Latent) -> tuple[Any, ...]:
        """The largest LGD; the law of its part that is lost; its mean in each default; validity.

        The first three are None if the loss in default is certain.
        """
        size = outcomes.defaults
        tails, thresholds = outcomes.of_rows(outcomes.tails)[:, :size], latent.thresholds[:, :size]

        def until(pd: Array, threshold: Array) -> tuple[Any, Any, Any]:
            assert self.lgd is not None
            exposure, accurate = latent.systematic(pd, threshold)
            top, law, sound = self.lgd._bind(book._replace(ead=jnp.ones_like(pd)), exposure)
            return top, law, accurate & sound

        if self.lgd is None and latent.severity is None:
            return None, None, None, True
        if self.lgd is None:
            top, law, sound = jnp.ones_like(book.pd), RandomSeverity.certain(book.pd), True
        else:
            top, law, sound = until(tails[:, -1], thresholds[:, -1])
        average = jnp.tile(law.mean_severity, (1, size))
        if self.lgd is not None and size > 1:
            # The mean LGD of a period's defaults follows from those of all until its two ends.
            means = jax.vmap(lambda *x: until(*x)[1].mean_severity[:, 0], 1, 1)(tails, thresholds)
            lost, chances = (jnp.diff(x, axis=1, prepend=0.0) for x in (tails * means, tails))
            average = jnp.where(chances > 0, ratio(lost, chances), means)
        if (factor := latent.severity) is not None:
            top, average = top * factor.top, average * factor.typical
            law = dataclasses.replace(law, factor=factor, average=law.average * factor.typical)
        return top, law, jnp.tile(average, (1, outcomes.copies)), sound


def pds_inside(pd: Array) -> Array:
    """The PDs, with 0 and 1 moved inside by `_PD_MARGIN` so that their thresholds are finite."""
    return moved(pd, jnp.where(pd > 0, jnp.clip(pd, _PD_MARGIN**2, 1 - _PD_MARGIN), _PD_MARGIN))


def _ordered(
    outcomes: Outcomes, top: Any, lgd: RandomSeverity | None, average: Any, signed: bool
) -> tuple[Array, ConditionalLoss]:
    """Each row's largest loss or gain for a unit of `ead`, and the law of the fraction of it."""
    if lgd is not None:
        outcomes = outcomes.with_severity(top, None if lgd.factor is None else lgd.factor.top)
    tails, downs = outcomes.of_rows(outcomes.tails), outcomes.downs
    fixed = jnp.zeros_like(outcomes.exposed) if outcomes.fixed is None else outcomes.fixed
    full = fixed if lgd is None else outcomes.with_lgd(jnp.ones(len(tails))).fixed
    size = lax.stop_gradient(jnp.maximum(jnp.abs(fixed), jnp.abs(full)).max(axis=1, keepdims=True))
    size = jnp.where(size > 0, size, 1.0)
    fixed, full = (
        moved(x, jnp.where(jnp.abs(x) < _ROUNDING, 0, x)) for x in (fixed / size, full / size)
    )

    ends = jnp.minimum(fixed, full), jnp.maximum(fixed, full)
    extent = Range.of(*ends, outcomes.possible, has_least=lgd is None and not signed)
    law = OrderedOutcomes(tails, tails, fixed, downs, extent, signed=signed)
    if outcomes.linked:
        # Their chances come from `Links`, and until then are those if no name falls.
        law, tails = dataclasses.replace(law, cumulative=False), outcomes.unlinked_chances
    law = law.with_chances(tails[:, :, None])
    if lgd is None:
        return size[:, 0], law
    return size[:, 0], OrderedRandomLGD(law.p, law, outcomes.exposed / size, lgd, average)


def _linked(problem: Problem, book: Arrays, outcomes: Outcomes, latent: Latent) -> Problem:
    """The problem with its links. The rows' marginal laws are then rough: as if rho were 0."""
    loans, graph = problem.loans, book.links
    tails = outcomes.of_rows(outcomes.tails)[:, :, None]
    contagion = None if book.parent is None else book.contagion
    links = Links(
        graph.names, graph.meets, contagion, outcomes.ends_in(graph.periods), outcomes.downs
    )
    mean = loans.mean or Mean(if_none_falls=loans.marginal.mean[:, 0])
    if latent.only_other and loans.marginal.all_or_nothing and not len(graph.ancestors):
        # With one level of parents, and no other link, each mean needs only a pair of rows.
        parent = graph.borrower[graph.names[:, PARENT]]
        mean = Mean(fraction=book.pd + (parent >= 0) * book.contagion * latent.only_other(parent))
    loans = loans._replace(links=links, mean=mean)
    factors = LinkedFactors.of(problem.factors, loans, graph)
    table = links.chances(tails, factors.mean_fates(tails[graph.borrower]), None)[0]
    loans = loans._replace(marginal=loans.marginal.with_chances(lax.stop_gradient(table)))
    if graph.group is not None:
        groups = Groups(graph.group, graph.slots, periods=graph.periods, summed=graph.summed)
        loans = loans._replace(groups=groups)
    return Problem(loans, factors.treated(loans, graph))
