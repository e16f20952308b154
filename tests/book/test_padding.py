import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcredit as jc
from jaxcredit.models.arrays import arrays_of
from jaxcredit.models.padding import Padding, rounded_up
from tests.books import assert_close


@given(st.integers(1, 5_000_000), st.sampled_from([1, 16, 512]))
def test_a_size_grows_by_an_eighth_or_one_step_at_most(size, step):
    padded = rounded_up(size, step)
    assert size <= padded < size + max(step, size / 8 + 1) and padded % step == 0
    assert rounded_up(padded, step) == padded


def sectors(rows, count, seed=0):
    random = np.random.default_rng(seed)
    return jc.Portfolio(
        ead=random.lognormal(0, 1, rows),
        pd=random.uniform(0.01, 0.05, rows),
        rho=0.2,
        sector=np.arange(rows) % count,
        correlation=0.5 + 0.5 * np.eye(count),
    )


def test_small_books_have_at_most_ten_shapes():
    shapes = set()
    for rows in (3, 64, 65, 3000):
        for count in range(1, 31):
            arrays = arrays_of(sectors(rows, count))
            padded = jc.Auto()._padding(arrays, jc.Gaussian()._traits).apply(arrays)
            shapes.add((len(padded.ead), len(padded.correlation)))
    assert len(shapes) <= 10


def test_padding_adds_no_loss_and_no_dependence():
    book = sectors(5, 3)
    padded = Padding((16,), factors=True).apply(arrays_of(book))
    assert len(padded.ead) == 16 and not padded.ead[5:].any() and not padded.pd[5:].any()
    np.testing.assert_array_equal(padded.correlation[:3, :3], book.correlation)
    np.testing.assert_array_equal(padded.correlation[3:], np.eye(8)[3:])


@pytest.mark.parametrize("rows", [7, 64])
def test_a_borrowers_loans_keep_their_expected_losses_and_derivatives(rows):
    book = sectors(rows, 1).replace(pd=0.02, obligor=[f"b{i // 3}" for i in range(rows)])
    slopes = jax.grad(lambda book: jc.expected_loss(book).value)(book)
    assert_close(slopes.ead, book.pd, rtol=1e-12)
    assert_close(slopes.pd.sum(), book.ead.sum(), rtol=1e-12)


def test_another_size_and_number_of_sectors_compiles_nothing(monkeypatch):
    events, method = [], jc.Auto(0.05, max_evaluations=2048)

    def listen(event, *_, **__):
        events.append(event)

    jc.es_contributions(sectors(35, 4), 0.99, method=method)
    monkeypatch.setenv("JAXCREDIT_CACHE", "off")
    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda x: x + 2)(1.0)
    heard = [x for x in events if "backend_compile" in x]
    shares = jc.es_contributions(sectors(51, 7), 0.99, method=method)
    jax.monitoring.unregister_event_duration_listener(listen)
    assert heard and [x for x in events if "backend_compile" in x] == heard
    assert shares.value.shape == shares.error.shape == (51,)
