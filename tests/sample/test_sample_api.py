"""The options of `sample`: structure, budgets, warm starts, black boxes, progress, precision and bad input."""

import math
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from sample_cases import any_shape, assert_solved, sample_shape, shape_args

import mpmc_jax as mpmc
from mpmc_jax._sample import schedule

UNIT = (0, 0, 1, 1, 0)


def normal_mean(mu, y):
    return norm.logpdf(y, mu).sum()


def test_pytrees_bounds_and_aux():
    def logdensity(theta):
        value = norm.logpdf(theta["mu"], 1).sum() + jax.scipy.stats.gamma.logpdf(theta["rate"], 3)
        return value, {"mean_wait": 1 / theta["rate"]}

    position, lower = {"mu": np.zeros(1), "rate": 1}, {"mu": None, "rate": 0}
    result = mpmc.sample(0, logdensity, position, bounds=(lower, None), has_aux=True)
    assert_solved(result, 0, lambda theta: jnp.append(theta["mu"], theta["rate"]), [1, 3])
    assert result.samples["mu"].shape == (len(result.log_weights), 1)
    np.testing.assert_allclose(result.aux["mean_wait"], 1 / result.samples["rate"])
    np.testing.assert_allclose(result.log_density, jax.vmap(logdensity)(result.samples)[0], atol=1e-9)


@pytest.mark.slow
def test_loose_forms_give_the_same_result_and_new_data_compiles_nothing(compilations):
    y = [1.0, 2.0, 4.0]
    clean = mpmc.sample(jax.random.key(3), normal_mean, jnp.zeros(()), (jnp.array(y),))
    assert clean.samples.ndim == 1
    for key, position, data in [(3, 0, y), (jax.random.PRNGKey(3), 0.0, pd.Series(y)), (3, np.zeros(()), np.array(y))]:
        np.testing.assert_array_equal(mpmc.sample(key, normal_mean, position, (data,)).samples, clean.samples)

    compilations.clear()
    for seed in range(20):
        y = np.random.default_rng(seed).normal(seed, 1, 3)
        mpmc.sample(seed, normal_mean, 0.0, (y,), target_ess=1000 * (seed + 1))
    assert compilations == []


@pytest.mark.parametrize("budget", [100, 777, 3000])
@pytest.mark.slow
def test_max_evaluations_is_never_exceeded(budget):
    with pytest.warns(mpmc.UnreliableResultWarning, match="Raise max_evaluations"):
        result = sample_shape("gaussian", *UNIT, max_evaluations=budget)
    assert result.num_evaluations == budget
    assert result.stop_reason == "max_evaluations"


def test_max_seconds_stops_a_run_that_cannot_finish():
    with pytest.warns(mpmc.UnreliableResultWarning, match="Raise max_seconds"):
        result = sample_shape("gaussian", *UNIT, max_seconds=0)
    assert result.stop_reason == "max_seconds"


@pytest.mark.slow
def test_warm_starts_save_evaluations():
    cold = sample_shape("grid", scale=6.0)
    for initial in (cold, cold.mixture):
        warm = sample_shape("grid", scale=6.0, key=1, initial=initial)
        assert_solved(warm, 0)
        assert warm.num_evaluations < cold.num_evaluations


def test_a_warm_start_that_lacks_a_mode_is_mended():
    one_mode = mpmc.GaussianMixture([1], [[-3, -3]], [np.eye(2)])
    assert_solved(sample_shape("unequal_modes", initial=one_mode), 0, lambda x: x[0] + x[1] > 3, 0.1)


def test_missed_mass_that_cannot_be_mended_is_reported(monkeypatch):
    """A mixture frozen on the middle of a curved ridge has no Pareto k or ESS to betray it reliably."""
    found, check = [], schedule.check
    monkeypatch.setattr("mpmc_jax._sample.draw.fit_is_good_enough", lambda *_: True)
    monkeypatch.setattr(schedule, "can_repair", lambda *_: False)
    monkeypatch.setattr(schedule, "check", lambda *inputs: found.append(check(*inputs)) or found[-1])
    with pytest.warns(mpmc.UnreliableResultWarning):
        sample_shape("banana", target_ess=100, max_evaluations=40_000)
    assert [one.check.missed for one in found] == [True]


@pytest.mark.slow
def test_a_black_box_is_counted_exactly_and_noise_is_reported():
    calls, rng = [], np.random.default_rng(0)

    def noisy(x, sd):
        calls.append(len(x))
        return -np.sum(x**2, 1) / 2 + sd * rng.normal(size=len(x))

    box = mpmc.blackbox(noisy, vectorized=True)
    quiet = mpmc.sample(0, box, np.ones(2), (0.0,))
    assert_solved(quiet, math.log(2 * math.pi))
    assert quiet.num_evaluations == sum(calls)

    with pytest.warns(mpmc.UnreliableResultWarning, match="different values at one point"):
        result = mpmc.sample(0, box, np.ones(2), (2.0,), max_evaluations=200_000)
    assert result.num_evaluations <= 200_000
    # The estimate is of E[exp], which is larger by half the variance. Its exact error is at least this.
    error = math.sqrt((math.exp(4) - 1) / len(result.log_weights))
    assert abs(result.log_evidence - math.log(2 * math.pi) - 2) < 4.5 * max(error, result.log_evidence_se)
    assert result.log_evidence_se > error / 2


@pytest.mark.slow
def test_a_slow_black_box_is_given_no_more_points_than_the_time_allows(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])

    def slow(x):
        clock[0] += 0.01
        return -np.sum(x**2) / 2

    with pytest.warns(mpmc.UnreliableResultWarning, match="max_seconds"):
        result = mpmc.sample(0, mpmc.blackbox(slow), np.zeros(2), max_seconds=5)
    assert result.stop_reason == "max_seconds"
    assert 4.5 < clock[0] < 5.5


def test_float32():
    def logdensity(x, constant):
        return constant - jnp.sum((x - 1) ** 2) / 2

    with jax.enable_x64(False):
        result = mpmc.sample(0, logdensity, np.zeros(2), (0.0,))
        assert {leaf.dtype for leaf in jax.tree.leaves(result) if leaf.dtype.kind == "f"} == {np.dtype("float32")}
        assert_solved(result, math.log(2 * math.pi), None, [1, 1])
        with pytest.warns(mpmc.UnreliableResultWarning, match="too coarse.*jax_enable_x64"):
            mpmc.sample(0, logdensity, np.zeros(2), (-1e6,))


def test_progress_is_silent_unless_asked_for_or_watched(capsys, monkeypatch):
    sample_shape("gaussian", *UNIT)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    sample_shape("gaussian", *UNIT)
    shown = capsys.readouterr().err
    assert all(word in shown for word in ("finding modes", "ESS", "log Z"))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"bounds": (1, 1)}, ValueError, r"lower < upper; got 1.0 and 1.0 for x\[0\]"),
        ({"bounds": (1, 2)}, ValueError, r"position must lie within bounds; got 0.0 for x\[0\]"),
        ({"bounds": (np.zeros(3), 1)}, ValueError, r"lower of bounds .* shape \(2,\)"),
        ({"bounds": (0, 1, 2)}, ValueError, "bounds must be a pair"),
        ({"periodic": True}, ValueError, "periodic coordinate needs finite bounds"),
        ({"scale": -1}, ValueError, "scale must be positive"),
        ({"target_ess": 0}, ValueError, "target_ess must be at least 1"),
        ({"max_evaluations": -5}, ValueError, "max_evaluations must be at least"),
        ({"max_seconds": -1}, ValueError, "max_seconds must be at least 0"),
        ({"target_ess": 1e13, "max_evaluations": 1e14}, ValueError, "GiB.*Lower target_ess"),
        ({"position": (np.nan, 0)}, ValueError, "position must be finite"),
        ({"initial": np.zeros((5, 3))}, ValueError, r"initial must have shape"),
        ({"initial": np.full((5, 2), 3), "bounds": (-1, 1)}, ValueError, "initial must lie within bounds"),
        ({"initial": mpmc.GaussianMixture([1], [[0]], [[[1]]])}, ValueError, "2 dimensions; got a mixture with 1"),
        ({"has_aux": True}, TypeError, r"must return \(value, aux\)"),
        ({"gradient": "yes"}, TypeError, "gradient must be True, False or None"),
        ({"checkpoint": 3}, TypeError, "checkpoint must be a file path"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        sample_shape("gaussian", *UNIT, **options)


@pytest.mark.parametrize("driver", [mpmc.sample, mpmc.laplace])
def test_bad_functions(driver):
    with pytest.raises(ValueError, match=r"must return a scalar.*\(2,\)"):
        driver(0, lambda x: -(x**2), np.zeros(2))
    with pytest.raises(TypeError, match="blackbox"):
        driver(0, lambda x: np.log(np.exp(-x @ x)), np.zeros(2))
    with pytest.raises(ValueError, match="cannot differentiate"):
        driver(0, mpmc.blackbox(np.sum), np.zeros(2), gradient=True)


@pytest.mark.slow
def test_laplace_is_exact_for_gaussian_modes():
    search = {"scale": 4.0, "num_starts": 128}  # the narrow mode's basin holds about one start in ten
    mixture = mpmc.laplace(0, any_shape, np.zeros(2), shape_args("unequal_modes"), **search)
    order = np.argsort(-mixture.alpha)[:2]
    np.testing.assert_allclose(mixture.alpha[order], [0.9, 0.1], atol=1e-6)
    np.testing.assert_allclose(mixture.mu[order], [[-3, -3], [3, 3]], atol=1e-6)
    np.testing.assert_allclose(mixture.cov[order], [np.eye(2), 0.04 * np.eye(2)], atol=1e-6)
    nowhere = mpmc.laplace(0, any_shape, np.zeros(2), shape_args("constant", -np.inf), **search)
    np.testing.assert_array_equal(nowhere.alpha, [1, 0, 0, 0])
    np.testing.assert_array_equal(nowhere.chol[0], 4 * np.eye(2))
