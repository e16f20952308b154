"""Every public name says what it takes and gives, and has an example. test_manual.py runs those."""

import dataclasses
import doctest
import enum
import inspect
import re

import pytest

import jaxcredit as jc


def section(text, title):
    """The indented lines under a heading such as `Args:`."""
    found = re.search(rf"^{title}:\n((?:    .*\n|\n)+)", text + "\n", re.MULTILINE)
    return found[1] if found else ""


def described(text):
    """The names that have an entry under `Args:` or `Attributes:`, or that share one."""
    entries = section(text, "Args") + section(text, "Attributes")
    shared = re.findall(r"so are `(\w+)` and `(\w+)`", entries)
    return set(re.findall(r"^    \**(\w+): \S", entries, re.MULTILINE)).union(*shared)


def wanted(thing):
    """The public arguments of a function or a constructor, or the members of an enumeration."""
    if inspect.isclass(thing) and issubclass(thing, enum.Enum):
        return set(thing.__members__)
    if inspect.isclass(thing) and issubclass(thing, Warning):
        return set()
    names = set(inspect.signature(thing).parameters)
    if dataclasses.is_dataclass(thing):
        names |= {field.name for field in dataclasses.fields(thing) if field.init}
    return {name for name in names if not name.startswith("_")}


@pytest.mark.parametrize("name", jc.__all__)
def test_public_name_is_documented(name):
    thing = getattr(jc, name)
    text = inspect.cleandoc(thing.__doc__ or "")
    assert doctest.DocTestParser().get_examples(section(text, "Example")), "no Example:"
    assert not wanted(thing) - described(text), "missing from Args: or Attributes:"
    assert inspect.isclass(thing) or section(text, "Returns").strip(), "no Returns:"
