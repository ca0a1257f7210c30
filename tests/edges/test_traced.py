"""The front ends under jit, vmap and grad, against closed forms. Each test compiles the whole sampler once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mpmc_jax as mpmc

numpyro = pytest.importorskip("numpyro")
dist = numpyro.distributions

pytestmark = pytest.mark.slow


@pytest.mark.lengthy
def test_a_model_keeps_its_names_dims_and_data_under_jit_and_vmap():
    pytest.importorskip("arviz")

    def model(y):
        with numpyro.plate("school", 2):
            effect = numpyro.sample("effect", dist.Normal(0.0, 2.0))
            numpyro.deterministic("twice", 2 * effect)
            numpyro.sample("y", dist.Normal(effect, 1.0), obs=y)

    def fit(key, y):
        return mpmc.sample_numpyro(key, model, y, target_ess=2000)

    data = np.array([[0.5, -1.0], [2.0, 0.0], [-3.0, 1.5]])
    results = jax.jit(jax.vmap(fit))(jax.random.split(jax.random.key(0), 3), data)

    assert set(results.samples) == {"effect", "twice"}
    np.testing.assert_allclose(results.samples["twice"], 2 * results.samples["effect"])
    assert results.reliable.all(), results.message
    exact = stats.norm.logpdf(data, 0, np.sqrt(5)).sum(1)
    assert np.all(abs(results.log_evidence - exact) < 5 * results.log_evidence_se)
    assert np.all(results.log_evidence_se < 0.03)
    means, errors = results.expectation()
    assert np.all(abs(means["effect"] - 0.8 * data) < 5 * errors["effect"])

    exported = results[1].to_arviz()
    assert exported.posterior["effect"].dims == ("chain", "draw", "school")
    assert exported.posterior["twice"].dims == ("chain", "draw", "school")
    np.testing.assert_array_equal(exported.observed_data["y"], data[1])


@pytest.mark.lengthy
def test_the_evidence_has_gradients_in_a_priors_scale_and_in_the_top_of_a_uniform_prior():
    y = {"a": 5.0, "b": 1.5}  # far out for a, so that its slope is large beside the Monte Carlo error

    def log_likelihood(theta):
        return sum(jax.scipy.stats.norm.logpdf(y[name], theta[name]) for name in y)

    def log_evidence(scale, top):
        prior = {"a": dist.Normal(0.0, scale), "b": dist.Uniform(0.0, top)}
        result = mpmc.sample_with_prior(0, log_likelihood, prior, target_ess=20_000)
        return result.log_evidence, result.reliable

    def exact(scale, top):
        normal = jax.scipy.stats.norm
        inside = normal.cdf(top - y["b"]) - normal.cdf(-y["b"])
        return normal.logpdf(y["a"], 0, jnp.hypot(1, scale)) + jnp.log(inside / top)

    at = (1.0, 4.0)
    (value, reliable), slopes = jax.jit(jax.value_and_grad(log_evidence, (0, 1), has_aux=True))(*at)
    assert reliable
    assert abs(value - exact(*at)) < 0.03
    np.testing.assert_allclose(slopes, jax.grad(exact, (0, 1))(*at), rtol=0.02)
