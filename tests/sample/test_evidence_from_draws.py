"""The extensions that meet `sample`: evidence for an existing MCMC run, and pooling runs with different bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mpmc_jax as mpmc
from mpmc_jax import paper

pytestmark = pytest.mark.slow


def test_evidence_for_a_nuts_run_on_pima():
    infer = pytest.importorskip("numpyro.infer")
    data = paper.pima_data()
    kernel = infer.NUTS(potential_fn=lambda beta: -paper.probit_log_likelihood(beta, *data), dense_mass=True)
    chain = infer.MCMC(kernel, num_warmup=300, num_samples=500, progress_bar=False)
    chain.run(jax.random.key(0), init_params=jnp.zeros(5))
    result = mpmc.sample(1, paper.probit_log_likelihood, np.zeros(5), data, initial=chain.get_samples())
    assert result.reliable and result.log_evidence_se < 0.01
    assert abs(result.log_evidence + 108.089) < 4 * result.log_evidence_se + 0.002  # the reference's own error


MASSES, CENTRES, WIDTHS = np.array([0.05, 0.8, 0.15]), np.array([[0, 0], [300, -200], [-500, 900]]), [1, 0.1, 3]


def far_modes(x):
    parts = jax.scipy.stats.norm.logpdf(x[None], CENTRES, np.array(WIDTHS)[:, None]).sum(1)
    return jax.nn.logsumexp(parts + np.log(MASSES)) + 7


def from_chains(seed, chains, bounds):
    noise = np.random.default_rng(seed).normal(size=(len(chains), 4000 // len(chains), 2))
    draws = CENTRES[chains][:, None] + np.array(WIDTHS)[chains][:, None, None] * noise
    return mpmc.sample(seed, far_modes, np.zeros(2), initial=draws, bounds=bounds)


def assert_masses(result):
    assert result.reliable and abs(result.log_evidence - 7) < 4 * result.log_evidence_se
    masses, error = result.expectation(lambda x: jnp.abs(x[0] - CENTRES[:, 0]) < 100)
    assert (np.abs(masses - MASSES) < 4 * error).all()


@pytest.mark.parametrize("chains", [[0] * 6 + [1, 2], [0] * 198 + [1, 2]])
def test_chains_stuck_in_separate_modes_whose_counts_mislead(chains):
    assert_masses(from_chains(0, chains, (-2000, 2000)))


def test_results_with_different_bounds_combine():
    # Each run's bounds leave out one mode, and both hold the first.
    left, right = from_chains(1, [0, 2], (-1000, [100, 1000])), from_chains(2, [0, 1], ([-100, -1000], np.inf))
    assert left.log_evidence < 6 and right.log_evidence < 6.9
    assert_masses(mpmc.combine([left, right]))
