"""One PD curve for all the rows of an obligor, though some of them state less of it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxcredit.book.borrowers import Borrowers
from jaxcredit.book.checks import arrays_for
from jaxcredit.book.default_times import refined
from jaxcredit.book.links import leaders
from jaxcredit.book.messages import quoted
from jaxcredit.book.rules import SAME_PD
from jaxcredit.numerics.blocks import moved
from jaxcredit.runtime.tracing import concrete


def shared_curves(
    curve: Any, times: Sequence[float], speaks: Any, obligor: Any, locate: Callable[[int], str]
) -> tuple[Any, Any]:
    """Give each row the curve of that row of its obligor which states the most.

    Args:
        curve: Rows by times.
        times: The ends of the periods.
        speaks: Whether each row states its PD at each time. One with a constant hazard rate states
            only that at the horizon.
        obligor: Each row's borrower, or None.
        locate: Names a row in a message.

    Returns:
        The curves, and which rows state another PD than they get. If that is known, it raises.
    """
    if (borrowers := Borrowers.of(obligor)) is None:
        return curve, False
    speaks = np.broadcast_to(speaks, curve.shape).copy()
    if (known := concrete(curve)) is not None:
        flat = refined(known[:, -1], times[-1:], times)
        speaks[np.isclose(known, flat, SAME_PD, 0).all(1), :-1] = False
    leader = leaders(borrowers, speaks.sum(1))
    common = curve[leader]
    is_odd = speaks & (abs(curve - common) > SAME_PD * common)
    if known is not None and (odd := np.argwhere(np.asarray(is_odd))).size:
        row, k = odd[0]
        raise ValueError(
            f"the obligor {quoted(obligor[row])} has the PD "
            + " and ".join(f"{known[x, k]:.8g} in {locate(x)}" for x in (leader[row], row))
            + f", by the time {times[k]:g}" * (len(times) > 1)
            + ": its rows default together, so give them the same PD"
        )
    if (xp := arrays_for(curve)) is not np:
        # Rows that state the same keep their own derivatives, as they do within one book.
        is_peer = (speaks == speaks[leader]).all(1, keepdims=True)
        common = xp.where(is_peer, moved(curve, common), common)
    return common, is_odd.any(1)
