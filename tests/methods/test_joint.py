"""Draws that are shifted along several causes of loss at once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcredit as jc
from experiments import sector_law
from experiments.methods.auto.awkward import new_draw
from jaxcredit.draws.proposals.contract import weighted_draws
from jaxcredit.draws.proposals.joint import Joint
from jaxcredit.draws.proposals.mixture import Mixture

# Two causes are unrelated, one overlaps both, and one opposes the first.
DIRECTIONS = np.array([[1, 0, 0], [0, 1, 0], [0.6, 0.48, 0.64], [-1, 0, 0]], float)


@jax.jit
def draws(u, share):
    """The three coordinates and the weights, with this share of joint draws."""
    mixture = Mixture(
        jnp.asarray(DIRECTIONS),
        location=jnp.array([3.0, 3.0, 3.0, 3.0]),
        scale=jnp.full(4, 0.85),
        share=jnp.array([0.375, 0.375, 0.0, 0.25]),
        least_share=jnp.zeros(4),
        joint=Joint.among(jnp.asarray(DIRECTIONS), 3.0).on_trial()._replace(share=share),
    )
    nodes = weighted_draws(mixture, u)
    return *nodes.normals.T, nodes.weights()


def test_the_weights_give_back_the_normal_law():
    tail, errors_of_both = stats.norm.sf, []
    u = np.random.default_rng(0).random((200_000, 3))
    for share in (0.0, 0.5):
        a, b, c, weights = map(np.asarray, draws(u, share))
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
    all_three = weights * (np.min([a, b, c], axis=0) > 2.5)
    truth = tail(2.5) ** 3
    assert abs(all_three.mean() - truth) < 4 * stats.sem(all_three) < 0.5 * truth


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcredit.AccuracyWarning")
@pytest.mark.parametrize("seed", [5, 6])
def test_a_tail_that_needs_two_sectors_gains_by_joint_draws_and_has_an_honest_error(seed):
    book = new_draw("tight_islands", np.random.default_rng(seed))
    # No single sector can lose this much.
    loss = np.bincount(book.sector, book.ead).max() + 10.5
    truth, method = sector_law.loss_law(book)[int(loss) + 1 :].sum(), jc.Auto(max_evaluations=8192)
    keys = map(jax.random.key, range(8))
    found = [jc.tail_probability(book, loss, method=method, key=key) for key in keys]
    misses, errors = np.array([[x.value - truth, x.error] for x in found]).T
    assert np.all(np.abs(misses) < 4 * errors)
    assert errors.mean() < 0.1 * truth
