"""`sample` on targets that are hard or wrong: the right answer, or a message that names the cause."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from sample_cases import GRID, GRID_WEIGHTS, assert_solved, sample_shape
from scipy import special

import mpmc_jax as mpmc

CIRCLE = {"bounds": ([0, -np.inf], [2 * np.pi, np.inf]), "periodic": [True, False]}


def unreliable(name, *values, match, **options):
    with pytest.warns(mpmc.UnreliableResultWarning, match=match):
        result = sample_shape(name, *values, **options)
    assert not result.reliable
    return result


@pytest.mark.parametrize(
    ("name", "log_z", "h", "expected"),
    [
        ("unequal_modes", 0, lambda x: x[0] + x[1] > 3, 0.1),
        ("banana", 0, lambda x: jnp.array([x[0], x[1], x[1] ** 2]), [0, 1, 3.09]),
        ("funnel", 0, lambda x: x[0] ** 2, 4),
        ("cauchy", 0, lambda x: jnp.abs(x) > 10, [1 - 2 * math.atan(10) / math.pi] * 2),
        ("quartic", 2 * math.log(2 * math.gamma(1.25)), lambda x: x**4, [0.25, 0.25]),
        ("kink", 2 * math.log(2), jnp.abs, [1, 1]),
    ],
)
@pytest.mark.slow
def test_shapes(name, log_z, h, expected):
    """Judged on the average of four runs, which halves the tolerance."""
    results = [sample_shape(name, key=key) for key in range(4)]
    assert all(r.reliable and r.stop_reason == "target_ess" and r.log_evidence_se < 1.1 / r.ess**0.5 for r in results)
    evidences = np.array([(r.log_evidence, r.log_evidence_se) for r in results])
    for pairs, truth in ((evidences, log_z), (np.array([r.expectation(h) for r in results]), expected)):
        error = np.sqrt(np.sum(pairs[:, 1] ** 2, 0)) / len(results)
        np.testing.assert_array_less(np.abs(pairs[:, 0].mean(0) - truth), 4.5 * error)


@pytest.mark.parametrize("gradient", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_dozens_of_modes(gradient):
    result = sample_shape("grid", scale=6.0, gradient=gradient)
    assert_solved(result, 0, lambda x: jnp.abs(x - GRID).max(1) < 2, GRID_WEIGHTS)


@pytest.mark.parametrize("gradient", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "values", [(0, 0, 1e-9, 1e3, 0), (1e9, 0, 1, 1, 0), (3, -2, 1, 50, 0.99999), (1, 1, 1e6, 1e-6, -0.9)]
)
def test_scale_offset_and_correlation_cost_nothing(values, gradient):
    result = sample_shape("gaussian", *values, gradient=gradient)
    assert_solved(result, 0, lambda x: ((x - np.array(values[:2])) / np.array(values[2:4])) ** 2, [1, 1])
    assert result.num_steps == 1  # the first round is good enough, and begins the final draw


@pytest.mark.parametrize("seed", range(8))
def test_random_gaussians(seed):
    rng = np.random.default_rng(seed)
    sd = 10 ** rng.uniform(-6, 6, 2)
    mean, constant = sd * rng.normal(size=2) * 10 ** rng.uniform(0, 5), rng.normal() * 1e3
    assert_solved(sample_shape("gaussian", *mean, *sd, rng.uniform(-1, 1), constant, key=seed), constant, None, mean)


@pytest.mark.parametrize("constant", [1e3, -1e3, -1e6])
def test_a_constant_moves_only_the_evidence(constant):
    plain, moved = (sample_shape("gaussian", 1, 2, 1, 3, 0.5, c) for c in (0, constant))
    np.testing.assert_allclose(moved.log_evidence - constant, plain.log_evidence, atol=1e-6)
    np.testing.assert_allclose(moved.samples, plain.samples, atol=1e-4)


@pytest.mark.slow
def test_error_bars_cover():
    runs = [sample_shape("unequal_modes", key=seed, target_ess=2000) for seed in range(60)]
    z = np.array([run.log_evidence / run.log_evidence_se for run in runs])
    assert all(run.reliable for run in runs)
    assert abs(z.mean()) < 4 / math.sqrt(len(z))
    assert abs(z.std() - 1) < 4 / math.sqrt(2 * len(z))


def test_nan_counts_as_zero_density_and_is_reported():
    result = sample_shape("half_nan")
    assert_solved(result, 0, None, [2, 0])
    assert result.num_nan > 0
    assert f"NaN at {int(result.num_nan):,} points, such as [-" in result.message


def test_infinite_density_names_a_point():
    result = unreliable("spike", match=r"\+inf at .* such as")
    assert result.status == mpmc.Status.INFINITE_DENSITY
    assert float(result.message.split("[")[1].split()[0]) > 1.5


@pytest.mark.parametrize("value", [-np.inf, np.nan])
def test_no_density_anywhere(value):
    result = unreliable("constant", value, match="-inf or NaN at every point")
    assert result.stop_reason == "failure"
    assert result.ess == 0
    assert np.isneginf(result.log_weights).all()


def test_an_improper_target_stops_once_that_is_plain():
    result = unreliable("ridge", max_evaluations=100_000, match="improper")
    assert result.stop_reason == "failure" and result.num_evaluations < 10_000


@pytest.mark.parametrize(("centre", "position"), [((0, 0), (0, 0)), ((0, 0), (0.6, -0.7)), ((0.5, 0.3), (0, 0))])
@pytest.mark.slow
def test_a_speck_of_support(centre, position):
    result = sample_shape("disc", *centre, position=position, bounds=(-1, 1))
    assert_solved(result, math.log(math.pi * 0.02**2 / 4), None, centre)


@pytest.mark.slow
def test_mass_against_a_bound():
    assert_solved(sample_shape("beta", 0.5, 3, position=(0.5, 0.5), bounds=(0, 1)), 0, None, [1 / 7] * 2)
    one_sided = sample_shape("exponential", bounds=([0, -np.inf], [np.inf, 0]))  # and the start is on both bounds
    assert_solved(one_sided, 0, None, [1, -1])
    assert (one_sided.samples * np.array([1, -1]) > 0).all()


@pytest.mark.slow
def test_mass_nearer_a_bound_than_floating_point_reaches():
    result = unreliable("beta", 0.1, 0.1, position=(0.5, 0.5), bounds=(0, 1), match="closer to a bound")
    assert not np.isnan(result.log_weights).any()


@pytest.mark.parametrize(("concentration", "start"), [(50, 0), (50, np.pi), (0, 1), (2, 2 * np.pi)])
@pytest.mark.slow
def test_periodic(concentration, start):
    result = sample_shape("von_mises", concentration, position=(start, 0), **CIRCLE)
    resultant = special.i1e(concentration) / special.i0e(concentration)
    log_z = math.log(2 * math.pi * special.i0e(concentration))
    assert_solved(result, log_z, lambda x: jnp.array([jnp.cos(x[0]), jnp.sin(x[0])]), [resultant, 0])
    assert ((result.samples[:, 0] >= 0) & (result.samples[:, 0] < 2 * np.pi)).all()
    if concentration == 50:
        assert len(result.mixture.alpha) == 1


@pytest.mark.slow
def test_an_uncentred_collinear_regression():
    rng = np.random.default_rng(0)
    year = 2000 + np.arange(40.0)
    design = np.column_stack([np.ones(40), year, year + 1e-3 * rng.normal(size=40)])
    y = 0.3 * year + rng.normal(size=40)
    beta, (residual,), *_ = np.linalg.lstsq(design, y)
    log_z = -residual / 2 + 1.5 * math.log(2 * math.pi) - np.log(np.linalg.svd(design, compute_uv=False)).sum()
    result = mpmc.sample(0, lambda b, design, y: -jnp.sum((y - design @ b) ** 2) / 2, np.zeros(3), (design, y))
    assert_solved(result, log_z, None, beta)


@pytest.mark.slow
def test_a_warm_start_from_fewer_points_than_dimensions():
    draws = np.repeat(np.random.default_rng(0).normal(size=(30, 50)), 20, axis=0)
    result = mpmc.sample(0, lambda x: -jnp.sum(x**2) / 2, np.zeros(50), initial=draws)
    assert_solved(result, 25 * math.log(2 * math.pi), None, np.zeros(50))
