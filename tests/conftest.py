import gc
import os
import tempfile

import jax
import pytest
from hypothesis import Phase, settings

from jaxcredit.runtime import cache, stage

# Tracing makes millions of small objects, and few cycles.
gc.set_threshold(200_000)
os.environ["MPLBACKEND"] = "agg"
pytest.register_assert_rewrite("tests.books")
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, phases=[Phase.generate]
)
settings.load_profile("seeded")


# The optimisation level of the loops in which a test's time would otherwise go.
BUSY = {"accumulate": 2, "_spectra": 2, "pull_kernel": 2, "_advance": 2, "_shifted": 1}
BUSY |= {"_tabulate": 1, "pullback": 1}


def _jitted(function, static, structure, options, original=stage._jitted):
    """Compiling is what takes the tests' time, so they optimise less than the library does.

    `test_command.py` tries fully optimised programs, in processes of their own.
    """
    name = function.__name__
    if options is not stage._QUICK:
        level = BUSY.get(name, name == "_search" or "ExactLaw" in str(static))
        options = stage._QUICK | {"xla_backend_optimization_level": int(level)}
    return original(function, static, structure, options)


stage._jitted = _jitted


# These programs are not the ones that a process of its own would compile.
cache._SOURCE += " with less optimisation"


def pytest_configure(config):
    """Keep the compilation cache out of the home folder. The workers inherit one, and share it."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["JAXCREDIT_CACHE_DIR"] = folder.name
