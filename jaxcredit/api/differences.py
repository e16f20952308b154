"""The status of a difference of two estimates, whose error may exceed it though theirs do not."""

from typing import Any

from jaxcredit.measures.status import Status

# Within this many standard errors of 0, a difference's 95% interval leaves even its sign open.
_SIGNIFICANT = 2.0


def difference_status(value: Any, error: Any, status: Any) -> Any:
    """`status`, with `CANCELLATION` in place of `OK` where |value| < 2 · error.

    It uses operators only, so that it serves NumPy and traced arrays alike.
    """
    unresolved = (status == int(Status.OK)) & (abs(value) < _SIGNIFICANT * error)
    return status + int(Status.CANCELLATION) * unresolved.astype(status.dtype)
