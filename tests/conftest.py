import jax
import pytest
from hypothesis import Phase, settings

from jaxcredit.runtime import stage

pytest.register_assert_rewrite("tests.books")
jax.config.update("jax_numpy_rank_promotion", "raise")
# Compiling takes far longer than the tests' small books do. The command's tests run in processes of
# their own, and so still try the optimised programs.
jax.config.update("jax_disable_most_optimizations", True)
stage._SERIAL += stage._QUICK
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, phases=[Phase.generate]
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def private_cache(tmp_path_factory, monkeypatch):
    """Keep the command's compilation cache out of the home folder."""
    monkeypatch.setenv("JAXCREDIT_CACHE_DIR", str(tmp_path_factory.getbasetemp() / "cache"))
