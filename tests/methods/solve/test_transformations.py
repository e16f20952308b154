"""Measures under `jit` and `vmap`, and what is compiled when."""

import jax
import numpy as np
import pytest

import jaxcredit as jc
from tests.books import LOOP, PD, assert_close, lumpy

TRACES = []


@jax.jit
def stressed(pds, level):
    TRACES.append(None)
    book = lumpy()

    def shortfall(ead, pd):
        estimate = jc.expected_shortfall(book.replace(ead=ead, pd=pd), level, method=LOOP)
        return estimate.value, estimate

    return jax.vmap(jax.grad(shortfall, has_aux=True), (None, 0))(book.ead, pds)


@pytest.mark.slow
def test_jit_of_vmap_of_grad_agrees_with_plain_calls():
    pds = np.outer([1.0, 2.0, 3.0], PD)
    slopes, estimates = stressed(pds, 0.95)
    for pd, slope, value in zip(pds, slopes, estimates.value, strict=True):
        shares = jc.es_contributions(lumpy(pd=pd), 0.95, method=LOOP)
        assert_close(lumpy().ead * slope, shares.value, rtol=1e-7)
        assert_close(value, shares.value.sum(), rtol=1e-7)
    assert estimates.ok and estimates.method.startswith("Auto")


@pytest.mark.slow
def test_bad_input_under_jit_is_a_status_and_a_nan_without_a_retrace():
    pds = np.outer([1.0, 20.0, np.nan], PD)
    slopes, estimates = stressed(pds, 0.95)
    assert estimates.status.tolist() == [jc.Status.OK] + [jc.Status.INVALID_INPUT] * 2
    assert np.isnan(estimates.value[1:]).all() and np.isnan(slopes[1:]).all()
    assert np.isfinite(slopes[0]).all()
    assert (stressed(pds, 99.9)[1].status == jc.Status.INVALID_INPUT).all()
    assert len(TRACES) == 1


@pytest.mark.parametrize(
    "matrix", [[[1, 0.5], [0.4, 1]], [[1, 1.2], [1.2, 1]], [[2, 0.5], [0.5, 1]]]
)
def test_a_traced_matrix_is_checked(matrix):
    def status(matrix):
        return jc.expected_loss(lumpy(sector=[0, 1] * 4, correlation=matrix)).status

    assert jax.jit(status)(np.ones((2, 2))) == jc.Status.OK
    assert jax.jit(status)(np.array(matrix)) == jc.Status.INVALID_INPUT


def test_new_numbers_compile_nothing(monkeypatch):
    compiled = []

    def listen(event, *_, **__):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda x: x + 1)(1.0)
    assert compiled
    jc.es_contributions(lumpy(), 0.95, method=LOOP)
    compiled.clear()
    # A program from the disk would be new too, but would not be heard.
    monkeypatch.setenv("JAXCREDIT_CACHE", "off")
    other = lumpy(ead=np.arange(1.0, 9), pd=PD / 2, rho=0.7)
    jc.es_contributions(other, 0.9, method=jc.Auto(0.01, exact=False), key=jax.random.key(5))
    jc.var_contributions(other, 0.99, method=LOOP)
    jax.monitoring.unregister_event_duration_listener(listen)
    assert not compiled


def test_a_constant_book_is_still_solved_inside_the_callers_jit():
    program = jax.make_jaxpr(lambda: jc.value_at_risk(lumpy(), 0.9, method=LOOP).value)()
    assert "while" in str(program) and "callback" not in str(program)
