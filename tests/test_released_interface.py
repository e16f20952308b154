"""What was released keeps working: additions pass, and every other change fails.

`released/interface.ini` is the record of commit 0e4c80d. Do not edit it to make a test pass.
"""

import ast
import configparser
from pathlib import Path

import pytest

from tests.released import describe

RELEASED = configparser.ConfigParser(delimiters=[":"], interpolation=None)
RELEASED.optionxform = str
RELEASED.read_string((Path(__file__).parent / "released" / "interface.ini").read_text())


def in_order(released, current):
    """Whether all that was released is still there and in its order, whatever lies between."""
    rest = iter(current)
    return all(item in rest for item in released)


def arguments(signature):
    """The positional arguments, and the others. Each is a name, a kind and a default."""
    parsed = ast.parse(f"def f{signature}: pass").body[0].args
    defaults = [None] * (len(parsed.posonlyargs + parsed.args) - len(parsed.defaults))
    defaults = iter([*defaults, *parsed.defaults, *parsed.kw_defaults])
    by_position, by_name, keyword = (
        [(x.arg, kind, (default := next(defaults)) and ast.unparse(default)) for x in group]
        for kind, group in (
            ("position", parsed.posonlyargs),
            ("either", parsed.args),
            ("keyword", parsed.kwonlyargs),
        )
    )
    stars = [(star, star, "()") for star, x in (("*", parsed.vararg), ("**", parsed.kwarg)) if x]
    return by_position + by_name, keyword + stars


def keeps_signature(released, current):
    """New arguments must have defaults, and come after the released positional ones.

    A keyword that had to be given may gain a default.
    """
    (positional, named), (positional_now, named_now) = arguments(released), arguments(current)
    named_now = [(*x[:2], None) if (*x[:2], None) in named else x for x in named_now]
    added = [x for x in positional_now + named_now if x not in positional + named]
    return (
        positional_now[: len(positional)] == positional
        and in_order(named, named_now)
        and all(default is not None for _, _, default in added)
    )


def keeps_words(released, current):
    return in_order(released.split(), current)


def assert_kept(section, current, keeps=keeps_words):
    assert len(RELEASED[section]) > 0
    broken = [
        f"{name}\n  released: {released}\n  now: {current.get(name, 'missing')}"
        for name, released in RELEASED[section].items()
        if name not in current or not keeps(released, current[name])
    ]
    assert not broken, "\n".join(broken)


@pytest.mark.parametrize("section", ["names", "fields", "bases", "statuses", "flags"])
def test_nothing_is_removed_renamed_or_changed(section):
    assert_kept(section, getattr(describe, section)())


def test_every_released_call_keeps_its_meaning():
    assert_kept("signatures", describe.signatures(), keeps_signature)


def test_no_subcommand_requires_more():
    assert_kept("required", describe.required(), lambda then, now: in_order(now, then.split()))


@pytest.mark.slow
def test_data_frames_keep_their_columns():
    assert_kept("frames", describe.frames())


@pytest.mark.parametrize(
    "name",
    [
        name if name in ("risk", "devices") else pytest.param(name, marks=pytest.mark.slow)
        for name in describe.COMMANDS
    ],
)
def test_commands_keep_their_json_keys_and_columns(name):
    assert_kept(f"output of {name}", describe.output(name))


@pytest.mark.parametrize(
    ("current", "kept"),
    [
        ("(a, b=1, *, c=Auto(), d=None)", True),
        ("(a, b=1, new=0, *, c=Auto(), other=None, d=None, **more)", True),
        ("(a, *, c=Auto(), d=None)", False),
        ("(a, b=1, *, c=Auto())", False),
        ("(x, b=1, *, c=Auto(), d=None)", False),
        ("(a, new=0, b=1, *, c=Auto(), d=None)", False),
        ("(a, b=1, *, d=None, c=Auto())", False),
        ("(a, b=2, *, c=Auto(), d=None)", False),
        ("(a, b, *, c=Auto(), d=None)", False),
        ("(a, b=1, *, c=Auto(rtol=0.1), d=None)", False),
        ("(a, *, b=1, c=Auto(), d=None)", False),
        ("(a, /, b=1, *, c=Auto(), d=None)", False),
        ("(a, b=1, *, c=Auto(), d=None, new)", False),
    ],
)
def test_only_an_addition_keeps_a_signature(current, kept):
    assert keeps_signature("(a, b=1, *, c=Auto(), d=None)", current) == kept


@pytest.mark.parametrize(
    ("current", "kept"),
    [
        ("id level error", True),
        ("id x level error y", True),
        ("id error", False),
        ("id error level", False),
        ("id levels error", False),
    ],
)
def test_only_an_addition_keeps_a_list(current, kept):
    assert keeps_words("id level error", current.split()) == kept
