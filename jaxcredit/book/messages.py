"""The pieces of a message: a user's text, cut short, and the argument that would settle a question.

Python and the command say the same things. Only the spelling of an argument differs, so a message
asks `argument` for it.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

# A message quotes so many characters of a cell, and lists so many names.
_LONGEST_QUOTE = 60
_MOST_LISTED = 12


class Blank(str):
    """Stands in an argument for what only the user knows."""

    def __repr__(self) -> str:
        return str(self)


NAME, FILE, RATE = Blank("NAME"), Blank("FILE"), Blank("RATE")


def in_python(name: str, value: Any) -> str:
    """An argument as a call has it."""
    return f"{name}={value!r}"


_spelling = contextvars.ContextVar[Callable[[str, Any], str]]("spelling", default=in_python)


def argument(**given: Any) -> str:
    """As the caller would write it: columns={'ead': 'Saldo'}, or --column ead=Saldo."""
    return " and ".join(_spelling.get()(name, _brief(value)) for name, value in given.items())


@contextlib.contextmanager
def spelled_by(spelling: Callable[[str, Any], str]) -> Iterator[None]:
    """Within this block, `argument` writes each name and value with this function."""
    token = _spelling.set(spelling)
    try:
        yield
    finally:
        _spelling.reset(token)


def without_lgd_std() -> str:
    """The remedy where a book's `lgd_std` cannot be used."""
    reading = argument(columns={"lgd_std": ""})
    return f"drop lgd_std by book.replace(lgd_std=None), or by reading the tape with {reading}"


def quoted(text: Any) -> str:
    """The start of a cell or a name, in quotes."""
    return repr(_cut(str(text), _LONGEST_QUOTE))


def listed(names: Iterable[Any]) -> str:
    """The first few names, each in quotes."""
    names = list(names)
    return ", ".join(map(quoted, names[:_MOST_LISTED])) + ", ..." * (len(names) > _MOST_LISTED)


def in_words(names: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _cut(text: str, length: int) -> str:
    return text if len(text) <= length else text[:length] + "..."


def _brief(value: Any) -> Any:
    """An argument is meant to be copied, so only text that is far too long for a name is cut."""
    if isinstance(value, dict):
        return {_brief(key): _brief(x) for key, x in value.items()}
    if isinstance(value, list):
        return list(map(_brief, value))
    return _cut(value, 4 * _LONGEST_QUOTE) if isinstance(value, str) else value
