import jax
import numpy as np
import pytest
from core_cases import assert_trees_close, moved, pick, random_mixture, scipy_log_prob
from scipy import stats

import mpmc_jax as mpmc

ALPHA, MU, EYES = np.array([1.0, 3.0]), np.zeros((2, 2)), np.stack([np.eye(2)] * 2)
COV = np.array([[[2.0, 0.5], [0.5, 1.0]]] * 2)


@pytest.mark.parametrize(
    ("p", "nu"), [(1, None), (3, None), (20, None), (1, (1, 4, 50)), (3, (0.3, 39, 41)), (3, (2, 1e3, 1e5))]
)
def test_density_matches_scipy(p, nu):
    rng = np.random.default_rng(p)
    mixture, x = random_mixture(rng, p, nu=nu), 10 * rng.standard_t(3, size=(50, p))
    np.testing.assert_allclose(mixture.log_prob(x), scipy_log_prob(mixture, x), rtol=1e-9)


def test_density_keeps_batch_axes():
    mixture = random_mixture(np.random.default_rng(0), 3)
    x = np.random.default_rng(1).normal(size=(5, 10, 3))
    np.testing.assert_allclose(mixture.log_prob(x), scipy_log_prob(mixture, x.reshape(50, 3)).reshape(5, 10))
    assert mixture.log_prob(x[0, 0].tolist()).shape == ()


def test_density_is_indifferent_to_scale():
    rng = np.random.default_rng(0)
    mixture, x, scales = random_mixture(rng, 3), rng.normal(size=(50, 3)), np.array([1e-9, 1, 1e3])
    scaled = moved(mixture, np.diag(scales), 0).log_prob(x * scales)
    np.testing.assert_allclose(scaled + np.log(scales).sum(), mixture.log_prob(x), rtol=1e-12)


@pytest.mark.parametrize(
    ("nu", "dtype"), [(None, np.float64), ((1, 4, 30), np.float64), (None, np.float32), ((1, 4, 30), np.float32)]
)
def test_draws_match_scipy(nu, dtype):
    rng, p = np.random.default_rng(0), 3
    near = random_mixture(rng, p, nu=nu, dtype=dtype)
    alpha, mu, chol = (np.asarray(leaf, float) for leaf in (near.alpha, near.mu, near.chol))
    x = near.sample(0, 40_000)
    assert x.shape == (40_000, p) and x.dtype == dtype
    x = np.asarray(x, float)

    # A law is fixed by its projections, each of which is a mixture in one dimension.
    for direction in [*np.eye(p), *rng.normal(size=(3, p))]:
        centres, widths = mu @ direction, np.linalg.norm(direction @ chol, axis=1)
        law = stats.norm(centres, widths) if nu is None else stats.t(nu, centres, widths)
        assert stats.kstest(law.cdf((x @ direction)[:, None]) @ alpha, "uniform").pvalue > 1e-4

    # The radius tells a multivariate t from independent ones. This also shows that a dead component is never drawn.
    for d in range(3):
        alone = type(near)(np.arange(3) == d, near.mu, near.chol, *([] if nu is None else [nu]))
        y = np.linalg.solve(chol[d], (np.asarray(alone.sample(d, 40_000), float) - mu[d]).T)
        law = stats.chi2(p) if nu is None else stats.f(p, nu[d], scale=p)
        assert stats.kstest((y**2).sum(0), law.cdf).pvalue > 1e-4


def test_constructors_normalise_and_factorise():
    mixture = mpmc.StudentTMixture.from_covariance([1, 3], [[0, 0], [1, 1]], COV.tolist(), 4)
    np.testing.assert_allclose(mixture.alpha, [0.25, 0.75])
    np.testing.assert_allclose(mixture.cov, COV)
    np.testing.assert_array_equal(mixture.nu, [4, 4])
    assert (mixture.num_components, mixture.dim) == (2, 2)
    assert {leaf.dtype for leaf in jax.tree.leaves(mixture)} == {np.dtype(float)}


def test_leading_axes_make_a_stack():
    means = np.random.default_rng(0).normal(size=(4, 2, 2))
    stack = mpmc.GaussianMixture(ALPHA, means, EYES)
    assert_trees_close(pick(stack, 2), mpmc.GaussianMixture(ALPHA, means[2], EYES))
    assert_trees_close(stack, jax.vmap(lambda mu: mpmc.GaussianMixture(ALPHA, mu, EYES))(means))
    with pytest.raises(ValueError, match="needs one mixture"):
        stack.sample(0, 10)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"alpha": [-0.5, 1.5]}, r"alpha must be finite and non-negative.*-0.5"),
        ({"alpha": [0, 0]}, "alpha must .* positive sum"),
        ({"alpha": [np.nan, 1]}, "alpha must be finite"),
        ({"alpha": 1.0}, r"alpha must have shape \(D,\)"),
        ({"alpha": [1, 1, 1]}, r"mu must have shape \(D, p\), with D = 3.*\(2, 2\)"),
        ({"mu": np.zeros(2)}, r"mu must have shape \(D, p\)"),
        ({"mu": [[0, np.inf], [0, 0]]}, "mu must be finite; got inf"),
        ({"mu": np.ma.masked_equal([[0, 1], [0, 0]], 1)}, "mu must have no masked entries"),
        ({"chol": np.eye(2)}, r"chol must have shape .*\(2, 2, 2\).*got \(2, 2\)"),
        ({"chol": COV}, "chol must be lower triangular.*from_covariance"),
        ({"chol": -EYES}, "chol must have a positive diagonal; got -1"),
        ({"chol": 0 * EYES}, "chol must have a positive diagonal"),
        ({"nu": 0}, "nu must be positive"),
        ({"nu": [3, -1]}, "nu must be positive.*-1"),
        ({"nu": np.inf}, "nu must be positive and finite"),
        ({"nu": [3, 3, 3]}, r"nu must .*\(2,\); got \(3,\)"),
        ({"alpha": np.ones((3, 2)), "mu": np.zeros((4, 2, 2))}, "leading axes"),
    ],
)
def test_bad_parameters_are_named(change, message):
    parameters = {"alpha": ALPHA, "mu": MU, "chol": EYES, "nu": 3} | change
    with pytest.raises(ValueError, match=message):
        mpmc.StudentTMixture(**parameters)
    with pytest.raises(ValueError, match=message):  # constants are still known under jit
        jax.eval_shape(lambda: mpmc.StudentTMixture(**parameters))


@pytest.mark.parametrize("mu", [None, "origin", [[0, 0], [0]], MU + 1j, {"a": 1}])
def test_parameters_that_are_not_real_arrays_are_named(mu):
    with pytest.raises(TypeError, match="mu must be"):
        mpmc.GaussianMixture(ALPHA, mu, EYES)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ([[1, 2], [2, 1]], "cov must be positive definite.*-1 in component 1"),
        ([[1, 1], [1, 1]], "cov must be positive definite"),
        ([[1, 0], [0.5, 1]], "cov must be symmetric"),
        ([[1, 0], [0, np.nan]], "cov must be finite"),
    ],
)
def test_bad_covariance_is_named(second, message):
    with pytest.raises(ValueError, match=message):
        mpmc.GaussianMixture.from_covariance(ALPHA, MU, [np.eye(2), second])


def test_bad_points_and_counts_are_named():
    mixture = mpmc.GaussianMixture(ALPHA, MU, EYES)
    with pytest.raises(ValueError, match=r"x must have shape \(..., 2\); got \(2, 5\)"):
        mixture.log_prob(np.zeros((2, 5)))
    with pytest.raises(ValueError, match="n must be at least 1; got 0"):
        mixture.sample(0, 0)
