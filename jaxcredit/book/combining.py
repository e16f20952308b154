"""Several books as one."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcredit.book import building, columns, default_times
from jaxcredit.book.checks import arrays_for
from jaxcredit.book.columns import Text
from jaxcredit.book.common_factors import common_factors
from jaxcredit.book.filled import Filled
from jaxcredit.book.limits import check_size
from jaxcredit.book.links import LINKS, NO_LINK, Link
from jaxcredit.book.messages import quoted
from jaxcredit.book.portfolio import Portfolio, arguments_of, assembled, check_type, horizon_of
from jaxcredit.book.ratings import UNRATED, rating_names
from jaxcredit.book.rules import SAME_HORIZON
from jaxcredit.book.shared_curves import shared_curves
from jaxcredit.book.structure import Structure
from jaxcredit.book.transitions import side_by_side
from jaxcredit.runtime.tracing import is_traced

# The numbers with one entry for each row, and what a part has that lacks them.
_ABSENT = dict.fromkeys(("ead", "lgd", "count", "lgd_std", "contagion", "cover"), 0.0)
_ABSENT["maturity"] = np.inf


def combine(*parts: Portfolio) -> Portfolio:
    """One book of the rows of several, which may be of any kinds.

    The parts share their factors, which are matched by name, and their horizon. Rows of one
    `obligor` share one latent variable and one default, in whichever part they lie. So they must
    agree on the PD at the horizon, and each takes the rating, the PD curve and the parent that
    any of them has. A `parent` or a `guarantor` may be in another part.

    A part without a correlation matrix takes the others', by its rows' `sector`. One without
    `lgd_std` has fixed LGDs. No id may be in two parts; where only some have ids, the others' rows
    are called "part 2 row 1" and so on. The parts' numbers may be traced.

    Args:
        parts: The books.

    Returns:
        An ordinary `Portfolio`, whose rows come in that order.

    Example:
        >>> loans = Portfolio(ead=[100.0, 50.0], pd=0.01, rho=0.2, obligor=["a", "b"])
        >>> hedge = Portfolio(ead=-40.0, pd=0.01, rho=0.2, obligor=["a"], shorts=True)
        >>> combine(loans, hedge)
        Portfolio(3 rows, 1 factors, short rows)
    """
    if not parts:
        raise ValueError("there is nothing to combine: give the books, as combine(loans, bonds)")
    return joined(parts, [f"part {k + 1}" for k in range(len(parts))])


def joined(parts: Sequence[Portfolio], titles: Sequence[str], row: str = " row") -> Portfolio:
    """`combine`, with what messages call each part. A missing id is that, `row` and a number."""
    for part, title in zip(parts, titles, strict=True):
        check_type(part, title)
    if len(parts) == 1:
        return parts[0]
    times, rows = _common_times(parts, titles), sum(map(len, parts))
    check_size(rows, times=len(times or ()))
    own = [arguments_of(part) for part in parts]
    given: dict[str, Any] = dict.fromkeys(own[0])
    given |= {name: _stacked(parts, name, absent) for name, absent in _ABSENT.items()}
    texts = [part._structure.labels for part in parts]
    names = dict.fromkeys(name for labels in texts for name in labels)
    labels = {name: _chained(parts, [x.get(name) for x in texts]) for name in names}
    if "obligor" in labels:
        # As a plain list they are checked again, now for one name spelled two ways in two parts.
        given["obligor"] = list(labels.pop("obligor"))
    given |= {
        "sector": labels.pop("sector", None),
        "labels": labels,
        "ids": _ids(parts, titles, row),
    }
    given |= {"shorts": any(part.shorts for part in parts), "times": times}
    given |= {name: _link(parts, [x[name] for x in own], given["ids"]) for name in LINKS}
    given |= common_factors(parts, titles) | _migration(parts) | _schedules(parts, times)
    building.check_sizes(given)
    if given["obligor"] is not None:
        given["obligor"] = columns.as_obligors(given["obligor"], rows, _locator(parts, titles))
    given |= _pds(parts, titles, given)
    meant = frozenset().union(*(part._structure.meant for part in parts))
    return assembled(given, ["times"], Structure(np.zeros(0), filled=_filled(parts), meant=meant))


def _stacked(parts: Sequence[Portfolio], name: str, absent: float) -> Any:
    """One number for each row; None if no part has it."""
    own = [getattr(part, name) for part in parts]
    if all(x is None for x in own):
        return None
    whole = [np.full(len(p), absent) if x is None else x for p, x in zip(parts, own, strict=True)]
    return arrays_for(own).concatenate(whole)


def _chained(parts: Sequence[Portfolio], texts: Sequence[Any], absent: str = "") -> Text:
    """One text for each row, from each part's column, single word or None."""
    whole = (
        [x or absent] * len(part) if isinstance(x, str | None) else x
        for part, x in zip(parts, texts, strict=True)
    )
    return Text(itertools.chain.from_iterable(whole))


def _locator(parts: Sequence[Portfolio], titles: Sequence[str]) -> Any:
    """Names a row of the whole by its place in its part."""
    starts = np.cumsum([0, *map(len, parts)])

    def locate(row: int) -> str:
        k = int(np.searchsorted(starts, row, "right")) - 1
        return f"{columns.name_row(parts[k].ids, int(row - starts[k]))} of {titles[k]}"

    return locate


def _ids(parts: Sequence[Portfolio], titles: Sequence[str], row: str) -> Text | None:
    if all(part.ids is None for part in parts):
        return None
    own = [
        part.ids or [f"{title}{row} {k + 1}" for k in range(len(part))]
        for part, title in zip(parts, titles, strict=True)
    ]
    for (first, ids), (second, others) in itertools.combinations(zip(titles, own, strict=True), 2):
        if taken := set(ids).intersection(others):
            raise ValueError(
                f"{first} and {second} both have the id {quoted(min(taken))}: give each row its "
                "own id, and rows of one borrower the same obligor"
            )
    return _chained(parts, own)


def _link(parts: Sequence[Portfolio], links: Sequence[Link | None], ids: Any) -> Link | None:
    """Each row keeps the link that it has within its part. The others are left to be found."""
    if all(link is None for link in links):
        return None
    start, names, rows = 0, list(_chained(parts, links)), np.full(sum(map(len, parts)), NO_LINK)
    for part, link in zip(parts, links, strict=True):
        if link is not None:
            rows[start : start + len(part)] = np.where(link.rows < 0, NO_LINK, link.rows + start)
            # A name that is a position must move with its row.
            for row, place in enumerate(link.rows.tolist() if part.ids is None else ()):
                if link[row] == str(place):
                    names[start + row] = ids[start + place] if ids else str(start + place)
        start += len(part)
    return Link(names, rows)


def _filled(parts: Sequence[Portfolio]) -> dict[str, Filled]:
    """What the readers supplied, with the rows counted over all parts."""
    found = {}
    for name in dict.fromkeys(name for part in parts for name in part.filled):
        each = [part.filled[name] for part in parts if name in part.filled]
        values = list(dict.fromkeys(x.value for x in each))
        value = " or ".join(map(str, values)) if values[1:] else values[0]
        found[name] = Filled(value, sum(x.rows for x in each))
    return found


def _common_times(parts: Sequence[Portfolio], titles: Sequence[str]) -> tuple[float, ...] | None:
    """The times of all parts, which must end at one horizon."""
    horizons = [(x, end) for x, end in zip(titles, map(horizon_of, parts), strict=True) if end]
    for (first, early), (second, late) in itertools.pairwise(horizons):
        if not np.isclose(early, late, SAME_HORIZON, 0):
            raise ValueError(
                f"the horizon of {first} is {early:g} years, and that of {second} is {late:g}: "
                "give them the same last time. A book's until() and a matrix's over() change theirs"
            )
    times = np.unique([time for part in parts for time in part.times or ()])
    is_own = np.diff(times, append=np.inf) > SAME_HORIZON * times
    return tuple(times[is_own].tolist()) or None


def _migration(parts: Sequence[Portfolio]) -> dict[str, Any]:
    """`transitions`, `rating` and `values`. Different matrices are blocks of one."""
    owners, scales = list[Any](), list[int | None]()
    for part in parts:
        scale = None
        if part.transitions is not None:
            scale = next((k for k, x in enumerate(owners) if _same_matrix(x, part)), len(owners))
            owners += [part] * (scale == len(owners))
        scales.append(scale)
    if not owners:
        return {}
    moves = side_by_side([part.transitions for part in owners])
    starts = np.cumsum([0, *(len(part.transitions.ratings) for part in owners)])
    xp, ratings, values = arrays_for([part.values for part in parts]), [], []
    for part, scale in zip(parts, scales, strict=True):
        if scale is None or part.rating is None:
            ratings.append(np.full(len(part), UNRATED))
            values.append(np.ones((len(part), starts[-1])))
        else:
            ratings.append(np.where(part.rating < 0, UNRATED, part.rating + starts[scale]))
            # No name reaches another block, but what rounding leaves goes to the best rating.
            beyond = starts[scale], starts[-1] - starts[scale + 1]
            values.append(xp.pad(xp.asarray(part.values), [(0, 0), beyond], mode="edge"))
    rating = rating_names(moves.ratings, np.concatenate(ratings))
    return {"transitions": moves, "rating": rating, "values": xp.concatenate(values)}


def _same_matrix(first: Any, second: Any) -> bool:
    """Traced matrices keep their own derivatives, unless an obligor shows them to be one."""
    one, other = first.transitions, second.transitions
    if one.states != other.states or one.matrix is other.matrix:
        return one.states == other.states
    if is_traced((one, other)):
        return bool(set(first.obligor or ()) & set(second.obligor or ()) - {""})
    return np.array_equal(one, other)


def _schedules(parts: Sequence[Portfolio], times: tuple[float, ...] | None) -> dict[str, Any]:
    """`profile`, `discount` and `repayment`. A period that is divided keeps its values."""
    found: dict[str, Any] = {}
    for name in ("profile", "discount"):
        own = [getattr(part, name) for part in parts]
        if times is None or all(x is None for x in own):
            continue
        xp, tables = arrays_for(own), []
        for part, table in zip(parts, own, strict=True):
            period = np.searchsorted((part.times or times)[:-1], np.divide(times, 1 + SAME_HORIZON))
            table = 1.0 if table is None else xp.asarray(table)[..., period]
            tables.append(xp.broadcast_to(table, (len(part), len(times))))
        found[name] = xp.concatenate(tables)
    plans = [part._structure.repayment for part in parts if part.profile is not None]
    if plans and all(plan is not None for plan in plans):
        found["repayment"] = _chained(parts, [x._structure.repayment for x in parts], "bullet")
    return found


def _pds(parts: Sequence[Portfolio], titles: Sequence[str], given: Any) -> dict[str, Any]:
    """`pd` or `pd_curve`, alike in all of an obligor's rows."""
    times = given["times"] or (1.0,)
    own_times = [part.times or times[-1:] for part in parts]
    curves = [
        default_times.refined(part.pd if part.times is None else part.pd_curve, own, times)
        for part, own in zip(parts, own_times, strict=True)
    ]
    # A row speaks for its own part's times.
    is_own = [np.isclose(np.c_[list(times)], x, SAME_HORIZON, 0).any(1) for x in own_times]
    speaks = np.repeat(is_own, [len(part) for part in parts], axis=0)
    curve, locate = arrays_for(curves).concatenate(curves), _locator(parts, titles)
    curve, is_odd = shared_curves(curve, times, speaks, given["obligor"], locate)
    found = {"pd_curve": curve} if given["times"] else {"pd": curve[:, 0]}
    if is_traced(is_odd):
        found["ead"] = jnp.where(is_odd, np.nan, given["ead"])
    return found
