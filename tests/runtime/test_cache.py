"""The compilation cache never fails a run, and never changes a number."""

import collections
import json
import os
import pickle
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest

import jaxcredit as jc
from jaxcredit.measures.loss_functions import LossForm
from jaxcredit.runtime import cache, programs
from jaxcredit.runtime import stage as stages
from jaxcredit.runtime.snapshot import Snapshot
from jaxcredit.runtime.stage import stage

THREE = np.float64(3)


@stage
def double(x):
    return 2 * x


@stage
def triple(x):
    return 3 * x


@pytest.fixture(autouse=True)
def own_programs(monkeypatch):
    """Those that other tests have compiled are put aside, and stay."""
    monkeypatch.setattr(programs, "_programs", collections.OrderedDict())
    monkeypatch.setattr(programs, "on_forgetting", [])


def run(folder, function=double, argument=THREE):
    """As a new process would, and until its programs are written."""
    programs._programs.clear()
    with (
        mock.patch.dict(os.environ, JAXCREDIT_CACHE_DIR=str(folder)),
        ThreadPoolExecutor(1) as compiler,
        mock.patch.object(programs, "_compiler", compiler),
    ):
        return function(argument)


def test_a_stored_program_is_not_traced_again(tmp_path):
    run(tmp_path)
    with mock.patch.object(stages, "_jitted", side_effect=AssertionError):
        assert run(tmp_path, argument=np.float64(5)) == 10


@stage
def ranked(x):
    return jax.numpy.lexsort((x, -x))


def test_a_sort_is_stored_however_soon_it_runs(tmp_path):
    def late(compiled, serialize=cache.serialize_executable.serialize):
        time.sleep(0.3)
        return serialize(compiled)

    with mock.patch.object(cache.serialize_executable, "serialize", late):
        assert run(tmp_path, ranked, np.arange(3.0)).tolist() == [2, 1, 0]
    assert len(list(tmp_path.iterdir())) == 1


def test_one_setting_turns_it_off(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCREDIT_CACHE", "off")
    assert run(tmp_path) == 6 and not list(tmp_path.iterdir())


def test_a_folder_that_cannot_be_made_is_done_without(tmp_path):
    (tmp_path / "file").touch()
    assert run(tmp_path / "file" / "cache") == 6


def test_the_oldest_programs_make_room_on_the_disk(tmp_path, monkeypatch):
    run(tmp_path)
    (first,) = tmp_path.iterdir()
    os.utime(first, (0, 0))
    monkeypatch.setattr(cache, "_MOST_BYTES", 1.5 * first.stat().st_size)
    run(tmp_path, triple)
    assert len(list(tmp_path.iterdir())) == 1 and not first.exists()


@jax.tree_util.register_static
class Theirs:
    """A user's class, which may change between two processes and keep its name."""


@stage
def first(pair):
    return 2 * pair[0]


@pytest.mark.parametrize(
    ("other", "files"),
    [
        (jc.Auto(), 1),
        (Theirs(), 0),
        (LossForm(Snapshot(abs, abs, 1.0)), 0),
        (jc.Portfolio(ead=1.0, pd=0.1, rho=0.1, ids=["a secret name"]), 0),
    ],
)
def test_no_user_s_code_and_no_book_s_text_is_stored(other, files, tmp_path):
    assert run(tmp_path, first, (THREE, other)) == 6
    assert len(list(tmp_path.iterdir())) == files


def test_a_stored_program_keeps_its_result_where_a_new_one_would(tmp_path):
    placed = jax.device_put(THREE, jax.devices()[0])
    for _ in range(2):
        assert run(tmp_path, argument=placed).committed and not run(tmp_path).committed


@pytest.mark.skipif(not os.path.exists("/proc/self/maps"), reason="needs Linux")
def test_programs_in_memory_level_off_and_give_their_maps_back(monkeypatch):
    monkeypatch.setenv("JAXCREDIT_CACHE", "off")
    monkeypatch.setattr(programs, "_MOST_PROGRAMS", 8)
    monkeypatch.setattr(programs, "_LEAST_PROGRAMS", 2)
    sizes = []
    for n in range(1, 22):
        assert double(np.ones(n))[0] == 2
        sizes.append(len(programs._programs))
    assert max(sizes) <= 9
    before = Path("/proc/self/maps").read_bytes().count(b"\n")
    programs.forget()
    assert Path("/proc/self/maps").read_bytes().count(b"\n") <= before - sizes[-1] // 2


@pytest.mark.parametrize("placed", [False, True])
def test_a_stored_program_s_result_is_an_ordinary_array_as_it_comes(placed, tmp_path):
    """To mend a result afterwards takes time in every call, and on a GPU a trip to the host."""
    argument = jax.device_put(THREE, jax.devices()[0]) if placed else THREE
    run(tmp_path, argument=argument)
    (stored,) = tmp_path.iterdir()
    program = cache.linked(*cache.read(stored))
    assert isinstance(program, jax.stages.Compiled)
    with mock.patch.object(jax, "device_put", side_effect=AssertionError):
        results = program(argument)[0][0], run(tmp_path, argument=argument)
    assert [jax.typeof(x) for x in results] == [jax.typeof(THREE)] * 2
    assert results == (6, 6) and stored.exists()


@stage
def drawn(x):
    return x * jax.random.normal(jax.random.key(0), (100,))


SETTINGS = {
    "jax_random_seed_offset": 1,
    "jax_threefry_partitionable": False,
    "jax_default_prng_impl": "rbg",
    "jax_random_normal_mode": "high",
}


@pytest.mark.parametrize("name", [name for name in SETTINGS if name in jax.config.values])
def test_no_program_outlives_a_setting_of_jax_s(name, tmp_path):
    before, default = run(tmp_path, drawn), jax.config.values[name]
    jax.config.update(name, SETTINGS[name])
    try:
        expected = drawn.__wrapped__(THREE)
        in_this_process, in_the_next = drawn(THREE), run(tmp_path, drawn)
    finally:
        jax.config.update(name, default)
    assert not np.allclose(before, expected)
    np.testing.assert_allclose([in_this_process, in_the_next], [expected] * 2, rtol=1e-12)


def test_watching_the_compiler_does_not_make_it_run(tmp_path):
    run(tmp_path)
    with jax.log_compiles(), mock.patch.object(stages, "_jitted", side_effect=AssertionError):
        assert run(tmp_path) == 6


def test_a_damaged_file_is_replaced(tmp_path):
    for _ in range(2):
        assert run(tmp_path) == 6
        (stored,) = tmp_path.iterdir()
        assert stored.stat().st_size > 100
        stored.write_bytes(b"damaged")


def test_a_file_under_another_s_name_is_not_run(tmp_path):
    run(tmp_path / "two"), run(tmp_path / "three", triple)
    shutil.copy(*(tmp_path / "three").iterdir(), *(tmp_path / "two").iterdir())
    assert run(tmp_path / "two") == 6


def test_a_program_that_loads_but_does_not_run_is_deleted(tmp_path):
    run(tmp_path)
    broken = mock.Mock(side_effect=jax.errors.JaxRuntimeError("NOT_FOUND: Function not found"))
    with mock.patch.object(cache.serialize_executable, "deserialize_and_load", return_value=broken):
        assert run(tmp_path) == 6
    assert broken.call_count == 1 and not list(tmp_path.iterdir())


def test_a_program_that_does_not_link_is_deleted(tmp_path):
    run(tmp_path)
    with mock.patch.object(cache.serialize_executable, "deserialize_and_load", side_effect=OSError):
        assert run(tmp_path) == 6
    assert not list(tmp_path.iterdir())


def test_a_program_that_cannot_be_stored_still_runs(tmp_path):
    with mock.patch.object(cache.serialize_executable, "serialize", side_effect=pickle.PickleError):
        assert run(tmp_path) == 6
    assert not list(tmp_path.iterdir())


def test_a_folder_that_others_can_write_to_is_not_used(tmp_path):
    tmp_path.chmod(0o777)
    assert run(tmp_path) == 6 and not list(tmp_path.iterdir())


@pytest.mark.slow
def test_two_folders_beside_jax_s_own_cache(tmp_path):
    book = tmp_path / "three-loans.csv"
    book.write_text(
        "id,ead,pd,lgd,rho\na,100,0.01,0.5,0.2\nb,250,0.02,0.4,0.15\nc,80,0.05,0.6,0.1\n"
    )
    settings = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    files = []
    for folder in ("first", "second", "second"):
        printed = subprocess.check_output(
            [sys.executable, "-m", "jaxcredit", "risk", book, "--json"],
            env=settings | {"JAXCREDIT_CACHE_DIR": str(tmp_path / folder)},
        )
        assert json.loads(printed)["levels"][0]["var"]["value"] == pytest.approx(148, rel=0.002)
        files.append({x.name: x.stat().st_mtime_ns for x in (tmp_path / folder).iterdir()})
    # The last run found every stored program sound.
    assert files[2] and files[2] == files[1]


def test_a_traced_call_frees_the_callers_programs_when_maps_run_short(monkeypatch):
    freed, book = [], jc.Portfolio(ead=1.0, pd=0.01, rho=0.2)
    monkeypatch.setattr(programs, "_short_of_maps", lambda: True)
    monkeypatch.setattr(programs, "_next_look", 0.0)
    monkeypatch.setattr(programs, "_SECONDS_BETWEEN_LOOKS", 1e6)
    monkeypatch.setattr(programs, "forget", lambda keep: None)
    monkeypatch.setattr(jax, "clear_caches", lambda: freed.append(True))
    for _ in range(2):
        assert jax.jit(lambda book: jc.expected_loss(book).value)(book) == 0.01
    assert freed == [True]
