"""Each loan's rating, and a table of PDs, LGDs and the like by rating."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcredit.book.messages import argument, listed, quoted
from jaxcredit.book.rating_scale import default_names, find_rating, folded_notch
from jaxcredit.book.ratings import rating_names
from jaxcredit.book.text import Text
from jaxcredit.io.fill import FILL_EXAMPLES, fill_example
from jaxcredit.io.layout import Layout
from jaxcredit.io.names import recognised
from jaxcredit.io.parts import find_parts, unrated_rows
from jaxcredit.io.reading import Reading
from jaxcredit.io.table import Table
from jaxcredit.io.tape import Tape
from jaxcredit.io.text import folded

# What a rating table may give. Its other columns, such as a number of issuers, describe the rating.
BY_RATING = "pd", "hazard", "lgd", "recovery", "lgd_std", "rho", "ccf"


def rating_places(tape: Tape, among: Sequence[str]) -> np.ndarray:
    """The place of each loan's rating among these, or -1."""
    typed = tape.table.columns[tape.columns["rating"]].text
    texts, place = list(typed.distinct()), {name: i for i, name in enumerate(among)}
    found = [find_rating(text, among) for text in texts]
    if tape.layout.fold_notches:
        found = [x or folded_notch(text, among) for x, text in zip(found, texts, strict=True)]
    return np.array([-1 if x is None else place[x] for x in found])[typed.positions(texts)]


def unknown_rating(
    tape: Tape, row: int, among: Sequence[str], where: str, remedy: str
) -> ValueError:
    """The error for a loan whose rating is not among these."""
    name = tape.columns["rating"]
    text = tape.table.key_column(name, np.arange(len(tape.table)) == row)[row]
    if letter := folded_notch(text, among):
        remedy = f"to give it the row of {letter}, give {argument(fold_notches=True)}"
    return tape.table.error(
        f"rating {quoted(text)} in {tape.table.locate(row, name)} is not in {where}: {remedy}"
    )


def matrix_ratings(tape: Tape) -> Text:
    """Each row's rating as the transition matrix spells it, or "" if it has none."""
    moves, name = tape.layout.transitions, tape.columns["rating"]
    places = rating_places(tape, moves.ratings)
    for row in np.flatnonzero((places < 0) & ~unrated_rows(tape.table, name))[:1]:
        text, remedy = tape.table.columns[name][row], f"use one of {listed(moves.ratings)}"
        if find_rating(text, moves.states) or default_names([text]):
            remedy = "the name has defaulted already, so remove the row"
        raise unknown_rating(tape, row, moves.ratings, "the transition matrix", remedy)
    return rating_names(moves.ratings, places)


def open_ratings(source: Any, reading: Reading) -> Table:
    """From a table, or from a mapping or a pandas series of PDs."""
    if hasattr(source, "items") and not any(np.ndim(x) for _, x in source.items()):
        source = dict(zip(["rating", "pd"], zip(*source.items(), strict=True), strict=False))
    return Table(source, "the rating table", reading, recognised)


def layouts_for(loans: Table, ratings: Table, layout: Layout) -> tuple[Layout, Layout]:
    """The user's `columns` and `labels` cover both tables. Each gets those that it has."""

    def is_theirs(name: str) -> bool:
        return bool(name) and ratings.get(name) is not None

    def is_ours(name: str) -> bool:
        return not is_theirs(name) or loans.get(name) is not None

    chosen: Mapping[str, str] = layout.columns
    ours = {part: x for part, x in chosen.items() if is_ours(x)}
    theirs = {
        part: x for part, x in chosen.items() if is_theirs(x) and part in (*BY_RATING, "rating")
    }
    return (
        dataclasses.replace(layout, columns=ours, labels=list(filter(is_ours, layout.labels))),
        dataclasses.replace(
            layout, columns=theirs, labels=list(filter(is_theirs, layout.labels)), factors=None
        ),
    )


class RatingTable:
    """Gives a loan that lacks a number of its own that of its rating.

    Attributes:
        used: The parts that some loan has taken from it.
    """

    def __init__(self, loans: Tape, table: Table, layout: Layout) -> None:
        parts = find_parts(table, dataclasses.replace(layout, transitions=None), BY_RATING)
        self.tape, self._loans, self.used = (
            Tape(table, layout, parts, loans.units),
            loans,
            set[str](),
        )
        if not (parts.series or parts.columns.keys() & {*BY_RATING}):
            raise self.tape.lacks("pd")
        has_pds = parts.series or self.tape.has("pd")
        if layout.transitions is not None and has_pds and not layout.is_shared:
            raise table.error(
                "the transition matrix gives the PDs, so a rating table has no use for them: drop "
                "one"
            )
        if "rating" not in loans.columns:
            raise loans.lacks("rating")
        self._key = parts.columns.get("rating") or self._find_key()
        parts.claim([self._key])
        self._names = list(table.key_column(self._key))
        for row, name in enumerate(self._names):
            if not name or self._names.index(name) < row:
                raise table.cell_error(self._key, row, "it is empty or repeated, so give each once")

    def for_loans(self, values: np.ndarray, rows: np.ndarray, part: str) -> np.ndarray:
        """From a value for each rating, one for each of the marked loans.

        A loan with no rating gets NaN, if `fill` can then supply the part.
        """
        loans, table = self._loans, self.tape.table
        places, can_fill = rating_places(loans, self._names), part in loans.layout.fill
        unrated = unrated_rows(loans.table, loans.columns["rating"])
        for row in np.flatnonzero(rows & (places < 0) & ~(unrated & can_fill))[:1]:
            fill = (
                f", or give {fill_example(part)}" if unrated[row] and part in FILL_EXAMPLES else ""
            )
            raise unknown_rating(loans, row, self._names, table.source, f"add it there{fill}")
        found = np.concatenate([values, np.full_like(values[:1], np.nan)])[places[rows]]
        if not can_fill and (empty := np.isnan(found)).any():
            name = self._names[places[rows][np.argwhere(empty)[0, 0]]]
            raise table.error(f"rating {quoted(name)} has no {part}: write a number")
        self.used.add(part)
        return found

    def summary(self) -> str:
        """What was taken from it. Raises if nothing was, unless another tape may need it."""
        if not self.used and self._loans.layout.is_shared:
            return ""
        if not self.used:
            part = next(iter(self.tape.parts.columns.keys() & {*BY_RATING}), "pd")
            raise self._loans.table.error(
                f"every row has {'a PD' if part == 'pd' else f'its {part}'}, so the rating table "
                "is of no use: drop it, or set the loans' column aside with "
                f"{argument(columns={part: ''})}"
            )
        by = self._loans.columns["rating"]
        return f"{self.tape.table.summary}; {', '.join(sorted(self.used))} by {by!r}"

    def _find_key(self) -> str:
        """Whatever its header, the key is the column in which most of the loans' ratings are."""
        table, free = self.tape.table, self.tape.parts.free
        if not free:
            raise self.tape.lacks("rating")
        wanted = set(
            map(folded, self._loans.table.columns[self._loans.columns["rating"]].text.distinct())
        )
        counts = {name: len(wanted & set(map(folded, table.text(name)))) for name in free}
        best = [name for name in free if counts[name] == max(counts.values())]
        named = [x for x in best if recognised([x]) or "rating" in x.casefold()] or best
        if len(named) > 1 and counts[named[0]] and table.text(named[0]) != table.text(named[1]):
            raise table.error(
                f"two columns, {named[0]!r} and {named[1]!r}, could be the rating: set one aside "
                f"with {argument(labels=[named[1]])}"
            )
        return named[0]
