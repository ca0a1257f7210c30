"""Files of format version 1, which every release must open and use. Never regenerate them.

The result is from `sample` on `logdensity` below, with rate > 0 and has_aux=True giving {"time": 1 / rate}.
"""

import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import mpmc_jax as mpmc
from mpmc_jax import plot

DATA = Path(__file__).parents[1] / "data"
MU, CHOL = [[0.1, -1.0], [2.0, 3.0]], [[[1.0, 0], [0.5, 2.0]], [[0.3, 0], [0, 0.7]]]


def logdensity(position):
    return jnp.log(position["rate"]) - position["rate"] - jnp.sum(position["shift"] ** 2) / 2


@pytest.fixture(scope="module")
def result():
    return mpmc.load(DATA / "result_v1.npz")


def test_the_mixture():
    mixture = mpmc.load(DATA / "mixture_v1.npz")
    assert type(mixture) is mpmc.StudentTMixture
    fields = mixture.alpha, mixture.mu, mixture.chol, mixture.nu
    assert [field.tolist() for field in fields] == [[0.25, 0.75], MU, CHOL, [3, 9]]
    parts = zip([0.25, 0.75], MU, np.array(CHOL), [3, 9], strict=True)
    exact = sum(alpha * stats.multivariate_t(mu, chol @ chol.T, df=nu).pdf([1, 1]) for alpha, mu, chol, nu in parts)
    assert mixture.log_prob([1, 1]) == pytest.approx(math.log(exact))


def test_the_state_steps_on():
    state = mpmc.load(DATA / "state_v1.npz")
    assert type(state.mixture) is mpmc.GaussianMixture
    np.testing.assert_array_equal(state.mixture.chol, np.float32(CHOL), strict=True)
    assert mpmc.MPMC(lambda x: -x @ x / 2, 100).step(0, state)[0].step == 8


def test_the_result(result):
    assert (result.log_evidence, result.ess) == (1.8059567355768738, 229.8517657678545)
    assert (result.num_evaluations, result.stop_reason, result.num_nan) == (5035, "target_ess", 0)
    assert result.reliable and result.num_draws == 256
    assert jax.tree.map(np.shape, result.samples) == {"rate": (256,), "shift": (256, 2)}
    assert result.history.ess.shape == (2,)
    assert result.summary().names == ["rate", "shift[0]", "shift[1]", "time"]
    assert special.logsumexp(result.log_weights, b=1 / 256) == pytest.approx(result.log_evidence)
    np.testing.assert_allclose(result.aux["time"], 1 / result.samples["rate"])
    np.testing.assert_allclose(result.log_density, jax.vmap(logdensity)(result.samples))
    with np.load(DATA / "result_v1.npz", allow_pickle=False) as plain:
        np.testing.assert_array_equal(plain["object.samples.shift"], result.samples["shift"])


@pytest.mark.slow
def test_its_proposal_and_bounds_give_back_its_weights(result):
    np.testing.assert_allclose(mpmc.combine([result]).log_weights, result.log_weights, atol=1e-9)


@pytest.mark.slow
def test_it_proposes_within_its_bounds_for_metropolis(result):
    blackjax = pytest.importorskip("blackjax")
    chain, start = mpmc.independent_metropolis(logdensity, result), {"rate": 1.0, "shift": np.zeros(2)}
    _, (states, _) = blackjax.util.run_inference_algorithm(jax.random.key(0), chain, 20_000, initial_position=start)
    variances = np.reshape((states.position["rate"] - 2) ** 2, (50, -1)).mean(1)  # of a Gamma(2, 1), by batch
    assert abs(variances.mean() - 2) < 4 * stats.sem(variances)


def test_its_bounds_bend_the_ellipses(result):
    pytest.importorskip("matplotlib").use("Agg")
    from matplotlib import pyplot

    figure = plot.corner(result, ["rate", "shift[0]"])
    log_rate = np.log(figure.axes[1].lines[0].get_xdata())
    assert (log_rate.min() + log_rate.max()) / 2 == pytest.approx(float(result.mixture.mu[0, 0]), abs=0.01)
    assert plot.component_paths(result).axes[0].get_xlabel() == "rate, unconstrained"
    pyplot.close("all")
