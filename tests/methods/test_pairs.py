"""Draws that are shifted along two causes of loss at once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcredit as jc
from experiments import sector_law
from experiments.methods.auto.awkward import new_draw
from jaxcredit.methods.auto import pilot
from jaxcredit.proposals.mixture import Mixture
from jaxcredit.proposals.pairs import Pairs

# Two causes are unrelated, one overlaps both, and one opposes the first. The last is unshifted.
DIRECTIONS = np.array([[1, 0, 0], [0, 1, 0], [0.6, 0.48, 0.64], [-1, 0, 0], [1, 0, 0]], float)


class Unmirrored:
    def mirror(self, z):
        return z


def draws(share):
    """The three coordinates and the weights, with this share of pairs."""
    mixture = Mixture(
        jnp.asarray(DIRECTIONS),
        location=jnp.array([3.0, 3.0, 3.0, 3.0, 0.0]),
        scale=jnp.full(5, 0.85),
        share=jnp.array([0.3, 0.3, 0.0, 0.2, 0.2]),
        least_share=jnp.zeros(5),
        mirrored=False,
        pairs=Pairs(jnp.array(share), jnp.array(2.5), jnp.array([0.4, 0.3, 0.2, 0.1, 0.0])),
    )
    u = np.random.default_rng(0).random((200_000, 3))
    nodes = jax.jit(lambda u: mixture.place(Unmirrored(), u, jnp.arange(len(u))))(u)
    return *np.asarray(nodes.normals).T, np.exp(np.asarray(nodes.log_ratio))


def test_the_weights_give_back_the_normal_law():
    tail, errors_of_both = stats.norm.sf, []
    for share in (0.0, 0.5):
        a, b, c, weights = draws(share)
        events = [
            (True, 1.0),
            (a < -3, tail(3)),
            ((a > 2) & (c > 1), tail(2) * tail(1)),
            ((a > 2.5) & (b > 2.5), tail(2.5) ** 2),
        ]
        for happens, truth in events:
            error = stats.sem(weights * happens)
            assert abs(np.mean(weights * happens) - truth) < 4 * error < 0.3 * truth
        errors_of_both.append(error)
    assert errors_of_both[1] < errors_of_both[0] / 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcredit.AccuracyWarning")
@pytest.mark.parametrize("seed", [5, 6])
def test_a_tail_that_needs_two_sectors_gains_by_pairs_and_has_an_honest_error(seed, monkeypatch):
    book = new_draw("tight_islands", np.random.default_rng(seed))
    # No single sector can lose this much.
    loss = np.bincount(book.sector, book.ead).max() + 10.5
    truth, method = sector_law.loss_law(book)[int(loss) + 1 :].sum(), jc.Auto(max_evaluations=8192)

    def misses_and_errors():
        keys = map(jax.random.key, range(8))
        found = [jc.tail_probability(book, loss, method=method, key=key) for key in keys]
        return np.array([[x.value - truth, x.error] for x in found]).T

    def with_one_cause(*arguments, begin=pilot._begin):
        plan, sample = begin(*arguments)
        draws = plan.sweep.draws
        first = np.arange(len(draws.mixture.share)) == 0
        mixture = draws.mixture._replace(pairs=Pairs.among(first))
        return plan._replace(
            sweep=plan.sweep._replace(draws=draws._replace(mixture=mixture))
        ), sample

    misses, errors = misses_and_errors()
    assert np.all(np.abs(misses) < 4 * errors)
    monkeypatch.setattr(pilot, "_begin", with_one_cause)
    assert np.linalg.norm(misses) < np.linalg.norm(misses_and_errors()[0]) / 1.5
