"""The factors that the parts of a combined book share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcredit.book import columns
from jaxcredit.book.checks import arrays_for
from jaxcredit.book.labelled import as_names
from jaxcredit.book.messages import listed, quoted
from jaxcredit.book.portfolio import Portfolio, factor_count
from jaxcredit.runtime.tracing import concrete

# Two copies of a correlation matrix may differ by the rounding of float32.
_SAME_CORRELATION = 1e-6


def common_factors(parts: Sequence[Portfolio], titles: Sequence[str]) -> dict[str, Any]:
    """The arguments `factors`, `correlation`, and `loadings` or `rho`, for all the parts' rows.

    With `rho` and a matrix, `sector` too. One part's matrix must hold the factors of all.
    """
    widest = max(parts, key=lambda x: (x.correlation is not None, factor_count(x), bool(x.factors)))
    factors, matrix, size = widest.factors, widest.correlation, factor_count(widest)
    if factors is None:
        factors = next((x.factors for x in parts if len(x.factors or ()) == size), None)
    elif matrix is None and all(x.loadings is not None for x in parts):
        factors = tuple(dict.fromkeys(name for x in parts for name in x.factors or ()))
    names = factors or tuple(as_names(range(size)))
    found: dict[str, Any] = {"factors": factors, "correlation": matrix}
    xp, sectors, loadings = arrays_for([(x.rho, x.loadings) for x in parts]), [], []
    has_loadings = any(x.loadings is not None for x in parts)
    for part, title in zip(parts, titles, strict=True):
        places = _places(part, title, names)
        _check_same_matrix(part, title, matrix, places, names)
        if part.loadings is not None:
            loadings.append(xp.asarray(part.loadings) @ np.eye(len(names))[places])
            continue
        sectors.append(_sectors(part, title, places, names))
        if has_loadings:
            # The root has no derivative at 0.
            rho = xp.asarray(part.rho)
            root = xp.where(rho == 0, 0.0, xp.sqrt(xp.where(rho == 0, 1.0, rho)))
            loadings.append(root[:, None] * np.eye(len(names))[sectors[-1]])
    if has_loadings:
        return found | {"loadings": xp.concatenate(loadings)}
    if matrix is not None:
        sector = np.concatenate(sectors)
        found["sector"] = sector if factors is None else columns.named(factors, sector)
    return found | {"rho": xp.concatenate([x.rho for x in parts])}


def _places(part: Portfolio, title: str, names: tuple[str, ...]) -> np.ndarray:
    """Where the part's own factors are among the names: by name, or else in order."""
    if part.factors is None:
        has_own = part.loadings is not None or part.correlation is not None
        if has_own and factor_count(part) != len(names):
            raise ValueError(
                f"{title} has {factor_count(part)} factors without names, and the others have "
                f"{len(names)}: give all the same factors, by their names or in one order"
            )
        return np.arange(len(names))
    if (places := columns.Text(part.factors).positions(names)).min() < 0:
        raise ValueError(
            f"{title} has the factor {quoted(part.factors[places.argmin()])}, whose correlation "
            f"with {listed(names)} is not known: give one part a matrix that has all the factors"
        )
    return places


def _check_same_matrix(
    part: Portfolio, title: str, matrix: Any, places: np.ndarray, names: tuple[str, ...]
) -> None:
    if part.correlation is None or part.correlation is matrix:
        return
    own, whole = concrete(part.correlation), concrete(matrix)
    if own is None or whole is None:
        return
    common = whole[np.ix_(places, places)]
    if (odd := np.argwhere(abs(own - common) > _SAME_CORRELATION)).size:
        i, j = odd[0]
        raise ValueError(
            f"{title} has another correlation matrix, with {own[i, j]:.6g} for {common[i, j]:.6g} "
            f"between {quoted(names[places[i]])} and {quoted(names[places[j]])}: give all parts "
            "the same, or give it to one alone"
        )


def _sectors(part: Portfolio, title: str, places: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    """The factor of each row of a part that has `rho`."""
    if part.sector is not None:
        return places[part.sector]
    if len(places) == 1:
        return np.full(len(part), places[0])
    if (label := part._structure.labels.get("sector")) is None:
        raise ValueError(
            f"{title} has no sector: say which of the factors {listed(names)} each row follows"
        )
    ids, fault = part._structure.ids, f"of {title} is not a factor: use one of {listed(names)}"
    return columns.known_positions(
        "sector", label, names, lambda x: columns.name_row(ids, x), fault
    )
