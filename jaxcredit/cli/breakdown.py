"""The further results of `jaxcredit risk` for a book with migration, default times or links."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxcredit as jc
from jaxcredit.api.capital import less_expected_loss
from jaxcredit.cli.book import status_of
from jaxcredit.cli.inputs import Inputs, describe_estimate, value_and_error
from jaxcredit.report.breakdown import (
    Linked,
    Slopes,
    caused_by,
    default_and_migration,
    exposure_beyond,
    nearer_horizons,
)


def has_breakdown(book: jc.Portfolio) -> bool:
    """Whether there are any such results."""
    return any(x is not None for x in (book.rating, book.times, book.parent, book.guarantor))


def breakdown(
    inputs: Inputs, level: float, totals: dict[str, Any], capital: str, begin: Callable[[str], None]
) -> dict[str, Any]:
    """The further keys of one level in the JSON object. `totals` holds the book's own measures."""
    book, es = inputs.book, totals["es"]
    if not has_breakdown(book):
        return {}
    begin(f"the parts of the ES at {level:g}")
    found, slopes = dict[str, Any](), Slopes.of(book, level, **inputs.settings)
    if book.rating is not None:
        split = default_and_migration(book, slopes, es)
        inputs.warn_of(f"default and migration at {level:g}", split["migration"], known=es.status)
        found["es_split"] = {
            k: value_and_error(x) | {"status": status_of(x)} for k, x in split.items()
        }
    if book.times is not None:
        found["horizons"] = _horizons(inputs, level, totals, capital)
    for link, key in (("parent", "contagion"), ("guarantor", "guarantees")):
        if getattr(book, link) is not None:
            caused = caused_by(link, book, slopes, inputs.settings["model"])
            inputs.warn_of(f"the ES from {key} at {level:g}", caused.es, known=es.status)
            found[key] = _linked(link, caused)
    return found


def _horizons(inputs: Inputs, level: float, totals: dict[str, Any], capital: str) -> list[Any]:
    found, model = {}, inputs.settings["model"]
    for time, book in nearer_horizons(inputs.book).items():
        measures = jax.device_get(jc.risk_measures(book, level, **inputs.settings))
        figures = {"var": measures.var, "es": measures.es}
        less = jax.device_get(less_expected_loss(figures[capital], book, model))
        words = f"at {level:g}, up to time {time:g}"
        inputs.warn_of(f"VaR {words}", measures.var)
        inputs.warn_of(f"ES {words}", measures.es)
        inputs.warn_of(f"economic capital {words}", less, known=figures[capital].status)
        mean = float(jc.expected_loss(book, **inputs.settings).value)
        found[time] = mean, figures | {"economic_capital": less}
    found[max(inputs.book.times or ())] = inputs.summary["expected_loss"], totals
    return [
        {"time": time, "expected_loss": mean, "exposure_beyond": exposure_beyond(inputs.book, time)}
        | {k: describe_estimate(x) for k, x in own.items()}
        for time, (mean, own) in found.items()
    ]


def _linked(link: str, found: Linked) -> dict[str, Any]:
    values, errors = np.asarray(found.es.value), np.asarray(found.es.error)

    def entry(i: int) -> dict[str, Any]:
        return {
            "dependants": int(found.dependants[i]),
            "expected_loss": float(found.expected_loss[i]),
            "es": {"value": float(values[i]), "error": float(errors[i])},
        }

    causes = [
        {"id": found.names[i], "row": int(found.rows[i]) + 1, **entry(i)}
        for i in np.argsort(-abs(values[:-1]), kind="stable")
    ]
    return entry(-1) | {"status": status_of(found.es), f"{link}s": causes}
