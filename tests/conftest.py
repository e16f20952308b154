import os
from unittest import mock

import jax
import pytest
from hypothesis import Phase, settings

from jaxcredit.runtime import stage

os.environ["MPLBACKEND"] = "agg"
pytest.register_assert_rewrite("tests.books")
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, phases=[Phase.generate]
)
settings.load_profile("seeded")


def _jitted(function, static, hot, original=stage._jitted):
    """Each pair of a law and an integrator is a program. Optimising them all would double the run.

    `test_command.py` tries an optimised one in a process of its own.
    """
    if not (hot and function.__module__.startswith("jaxcredit.integration")):
        return original(function, static, hot)
    level = 1 if "ExactLaw" in str(static) else 0
    with mock.patch.object(stage, "_QUICK", ((stage._QUICK[0][0], level), *stage._QUICK[1:])):
        return original(function, static, False)


stage._jitted = _jitted


@pytest.fixture(autouse=True)
def private_cache(tmp_path_factory, monkeypatch):
    """Keep the command's compilation cache out of the home folder."""
    monkeypatch.setenv("JAXCREDIT_CACHE_DIR", str(tmp_path_factory.getbasetemp() / "cache"))
