import jax
import numpy as np
import pytest
from core_cases import assert_trees_close, moved, normal, normal_args, random_factor, random_mixture, scipy_log_prob
from scipy import stats

import mpmc_jax as mpmc
from mpmc_jax._base.noise import Noise
from mpmc_jax._mixtures.defensive import DefensiveMixture

pytestmark = pytest.mark.filterwarnings("ignore:the matrix subclass")  # inside pypmc

N, P, NU = 1500, 3, (3.0, 6.0, 18.0)


def weighted_sample(rng, p=P):
    return 1.3 * rng.normal(size=(N, p)), rng.normal(size=N), rng.integers(3, size=N)


def pypmc_update(mixture, x, log_weights, labels=None, adapt_nu=False):
    """The fields of pypmc's updated mixture."""
    pypmc = pytest.importorskip("pypmc")
    alpha, mu, cov, x = (np.array(value) for value in (mixture.alpha, mixture.mu, mixture.cov, x))
    common = {"weights": np.exp(np.array(log_weights)), "latent": labels, "rb": labels is None, "mincount": 0}
    if isinstance(mixture, mpmc.StudentTMixture):
        density = pypmc.density.mixture.create_t_mixture(mu, cov, np.array(mixture.nu), alpha)
        new = pypmc.mix_adapt.pmc.student_t_pmc(x, density, dof_solver_steps=100 * adapt_nu, **common)
        tails = {"nu": np.array([part.dof for part in new.components])}
    else:
        density = pypmc.density.mixture.create_gaussian_mixture(mu, cov, alpha)
        new, tails = pypmc.mix_adapt.pmc.gaussian_pmc(x, density, **common), {}
    means, covariances = (np.array([getattr(part, name) for part in new.components]) for name in ("mu", "sigma"))
    return {"alpha": new.weights, "mu": means, "cov": covariances, **tails}


def assert_fields(mixture, expected):
    for name, value in expected.items():
        np.testing.assert_allclose(getattr(mixture, name), value, rtol=1e-9, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("nu", [None, NU])
@pytest.mark.parametrize("plain", [False, True])
def test_one_update_matches_pypmc(nu, plain):
    rng = np.random.default_rng(0)
    mixture, (x, log_weights, labels) = random_mixture(rng, P, nu=nu), weighted_sample(rng)
    sample = (x, log_weights, labels if plain else None)
    assert_fields(mpmc.update(mixture, *sample), pypmc_update(mixture, *sample))


def test_learned_nu_matches_pypmc():
    rng = np.random.default_rng(0)
    mixture, (x, log_weights, _) = random_mixture(rng, P, nu=NU), weighted_sample(rng)
    expected = pypmc_update(mixture, x, log_weights, adapt_nu=True)
    assert np.abs(expected["nu"] / NU - 1).min() > 1e-4
    assert_fields(mpmc.update(mixture, x, log_weights, adapt_nu=True), expected)


@pytest.mark.parametrize(("nu", "plain"), [(NU, False), (None, True)])
@pytest.mark.slow
def test_streamed_defensive_step_matches_pypmc(nu, plain):
    """The defensive update is that of the larger mixture, with the fixed component left out afterwards."""
    whole = random_mixture(np.random.default_rng(0), P, size=4, nu=nu and (*nu, 2.0))
    fields = jax.tree.leaves(whole)
    mixture, fixed = (type(whole)(*(field[part] for field in fields)) for part in (slice(3), slice(3, 4)))
    options = {"defensive": fixed, "defensive_weight": whole.alpha[3], "rao_blackwell": not plain}
    algorithm = mpmc.MPMC(normal, N, normal_args(np.full(P, 0.3)), keep_samples=True, **options)
    key = jax.random.key(0)
    state, info = algorithm.step(key, algorithm.init(mixture))

    log_target = stats.multivariate_normal(np.full(P, 0.3)).logpdf(info.samples)
    np.testing.assert_allclose(info.log_weights, log_target - scipy_log_prob(whole, info.samples), atol=1e-10)
    labels = None
    if plain:
        x, labels = jax.jit(
            lambda: DefensiveMixture(whole).sample(Noise(key, np.arange(N, dtype=np.uint32), np.float64))
        )()
        np.testing.assert_allclose(x, info.samples, atol=1e-12)
        labels = np.array(labels)
    expected = {name: value[:3] for name, value in pypmc_update(whole, info.samples, info.log_weights, labels).items()}
    assert_fields(state.mixture, expected | {"alpha": expected["alpha"] / expected["alpha"].sum()})


@pytest.mark.parametrize(
    ("p", "nu", "dtype"), [(1, None, np.float32), (P, None, np.float64), (P, NU, np.float64), (18, NU, np.float32)]
)
@pytest.mark.slow
def test_update_commutes_with_affine_maps_and_constants(p, nu, dtype):
    decades, reach = (12, 1e6) if dtype == np.float64 else (6, 30)
    tolerance = 200 * np.finfo(dtype).eps * reach  # rounding the moved inputs costs eps times the offset
    for seed in range(10):
        rng = np.random.default_rng(seed)
        mixture, (x, log_weights, _) = random_mixture(rng, p, nu=nu), weighted_sample(rng, p)
        scales = 10 ** rng.uniform(-decades, decades, p)
        matrix, offset = scales[:, None] * random_factor(rng, p), scales * rng.uniform(-reach, reach, p)
        there = (moved(mixture, matrix, offset, dtype), (x @ matrix.T + offset).astype(dtype))
        updated = mpmc.update(*there, log_weights + rng.uniform(-1e6, 1e6))
        assert updated.chol.dtype == dtype

        expected = mpmc.update(moved(mixture, np.eye(p), 0, dtype), x.astype(dtype), log_weights)
        mu, chol = np.asarray(updated.mu, float), np.asarray(updated.chol, float)
        unit = matrix / scales[:, None]
        back = (updated.alpha, np.linalg.solve(unit, ((mu - offset) / scales).T).T)
        assert_trees_close(back, (expected.alpha, expected.mu), tolerance)
        assert_trees_close(np.linalg.solve(unit, chol / scales[:, None]), expected.chol, tolerance)


def test_update_commutes_with_rotations():
    rng = np.random.default_rng(0)
    mixture, (x, log_weights, _) = random_mixture(rng, P, nu=NU), weighted_sample(rng)
    matrix = rng.normal(size=(P, P))

    def turned(q):
        return mpmc.StudentTMixture.from_covariance(q.alpha, q.mu @ matrix.T, matrix @ q.cov @ matrix.T, q.nu)

    expected = turned(mpmc.update(mixture, x, log_weights))
    assert_trees_close(mpmc.update(turned(mixture), x @ matrix.T, log_weights), expected)


@pytest.mark.parametrize("nu", [None, NU])
@pytest.mark.parametrize("own_draws", [0, 1, 2, P])
def test_a_component_with_too_few_draws_dies_alone(nu, own_draws):
    rng = np.random.default_rng(own_draws)
    mixture, (x, log_weights, labels) = random_mixture(rng, P, nu=nu), weighted_sample(rng)
    labels = np.where(np.arange(N) < own_draws, 2, labels % 2)
    updated = mpmc.update(mixture, x, log_weights, labels)
    assert updated.alpha[2] == 0
    assert_trees_close((updated.mu[2], updated.chol[2]), (mixture.mu[2], mixture.chol[2]))

    rest = type(mixture)(*(field[:2] for field in jax.tree.leaves(mixture)))
    expected = pypmc_update(rest, x[own_draws:], log_weights[own_draws:], labels[own_draws:])
    assert_fields(type(mixture)(*(field[:2] for field in jax.tree.leaves(updated))), expected)
    assert mpmc.update(updated, x, log_weights).alpha[2] == 0


def test_the_mixture_stays_if_every_component_dies():
    rng = np.random.default_rng(0)
    mixture, (x, _, _) = random_mixture(rng, P), weighted_sample(rng)
    assert_trees_close(mpmc.update(mixture, x, np.where(np.arange(N) < 2, 0, -np.inf)), mixture, 0)


def test_nan_counts_as_zero_weight():
    rng = np.random.default_rng(0)
    mixture, (x, log_weights, _) = random_mixture(rng, P, nu=NU), weighted_sample(rng)
    expected = pypmc_update(mixture, x[30:], log_weights[30:])
    log_weights[:10], log_weights[10:20], x[15:30] = np.nan, -np.inf, np.nan
    assert_fields(mpmc.update(mixture, x, log_weights), expected)


def test_weights_only_update():
    rng = np.random.default_rng(0)
    mixture, (x, log_weights, _) = random_mixture(rng, P), weighted_sample(rng)
    expected = {"alpha": pypmc_update(mixture, x, log_weights)["alpha"], "mu": mixture.mu, "chol": mixture.chol}
    assert_fields(mpmc.update(mixture, x, log_weights, adapt_components=False), expected)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"mixture": (1, 2)}, TypeError, "mixture must be a mixture.*tuple"),
        ({"samples": np.zeros((P, 5))}, ValueError, r"samples must have shape \(N, 3\).*\(3, 5\)"),
        ({"log_weights": np.zeros((5, 1))}, ValueError, r"log_weights must have shape \(5,\).*\(5, 1\)"),
        ({"log_weights": np.full(5, -np.inf)}, ValueError, "log_weights must include a finite value"),
        ({"log_weights": [0, 0, 0, 0, np.inf]}, ValueError, r"no \+inf"),
        ({"labels": np.zeros(5)}, ValueError, "labels must be integers.*float64"),
        ({"labels": [1, 2, 3, 1, 2]}, ValueError, "labels must be from 0 to 2; got values from 1 to 3"),
        ({"adapt_nu": True}, TypeError, "adapt_nu=True needs a StudentTMixture"),
        ({"adapt_components": "no"}, TypeError, "adapt_components must be True or False"),
    ],
)
def test_bad_arguments_are_named(change, error, message):
    good = {"mixture": random_mixture(np.random.default_rng(0), P), "samples": np.eye(5, P), "log_weights": np.zeros(5)}
    with pytest.raises(error, match=message):
        mpmc.update(**good | change)
