import jax
import pytest
from hypothesis import Phase, settings

pytest.register_assert_rewrite("tests.books")
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, phases=[Phase.generate]
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def private_cache(tmp_path_factory, monkeypatch):
    """Keep the command's compilation cache out of the home folder."""
    monkeypatch.setenv("JAXCREDIT_CACHE_DIR", str(tmp_path_factory.getbasetemp() / "cache"))
