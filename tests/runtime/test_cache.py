"""The command's compilation cache never fails a run, and never changes a number."""

import json
import os
import pickle
import shutil
import subprocess
import sys
from unittest import mock

import jax
import numpy as np
import pytest

from jaxcredit.runtime import cache
from jaxcredit.runtime.stage import stage


@stage
def double(x):
    return 2 * x


@stage
def triple(x):
    return 3 * x


def run(folder, function=double):
    with cache.compilation_cache(folder):
        return function(np.float64(3))


def test_a_stored_program_s_result_is_an_ordinary_array(tmp_path):
    for _ in range(2):
        assert jax.typeof(run(tmp_path)) == jax.typeof(np.float64(3))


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
