"""Functions and data as people write them: wide numbers, tables, odd callables, masks and solvers that raise."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from lowering import lower_for
from sample_cases import assert_solved
from scipy import stats

import mpmc_jax as mpmc

START = mpmc.StudentTMixture([1.0], [[1.0]], [[[0.7]]], 6.0)
Y = np.array([0.3, 1.1, 1.6, 0.9])
LOG_Z = stats.multivariate_normal(cov=np.eye(4) + 9).logpdf(Y)
EPOCH = 1_300_000_000.0  # GPS seconds, which float32 holds to the nearest 128


def log_joint(x, y):
    return norm.logpdf(x[0], 0, 3) + norm.logpdf(y, x[0]).sum()


def numpy_log_joint(x, y):
    return -(x[0] ** 2) / 18 - np.sum((y - x[0]) ** 2) / 2 - math.log(3) - 2.5 * math.log(2 * math.pi)


def assert_evidence(result, log_z=LOG_Z):
    assert result.reliable, result.message
    assert abs(result.log_evidence - log_z) < 4.5 * result.log_evidence_se


def in_float32(mixture):
    return jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf)), mixture)


DRIVERS = {
    "sample": lambda fn, *args: mpmc.sample(0, fn, [0.0], args, target_ess=1000),
    "run": lambda fn, *args: mpmc.run(0, fn, in_float32(START), 2000, 0, args),
}


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_black_box_gets_its_args_untouched_with_x64_off(driver):
    table, notes = pd.DataFrame({"time": EPOCH + Y, "site": list("hlhv")}), {"calls": 0}

    def box(x, times, epoch, count, frame, own):
        assert (times.dtype, type(epoch), count.dtype, count[0]) == (np.float64, float, np.int64, 2**40 + 1)
        assert frame is table and (own is notes or driver == "run")
        return numpy_log_joint(x, times - epoch)

    with jax.enable_x64(False):
        args = EPOCH + Y, EPOCH, np.array([2**40 + 1]), table, notes
        assert_evidence(DRIVERS[driver](mpmc.blackbox(box), *args))


def test_a_black_box_within_a_jax_function_keeps_its_numpy_data_and_has_no_gradient():
    box, times = mpmc.blackbox(lambda x, times: numpy_log_joint(x, times - EPOCH)), EPOCH + Y
    with jax.enable_x64(False):
        assert_evidence(DRIVERS["sample"](lambda x: box(x, times) + 0 * x[0]))
    with pytest.raises(ValueError, match="cannot differentiate"):
        mpmc.sample(0, lambda x: box(x, times) + x[0], [0.0], gradient=True)


def test_a_black_box_runs_under_x64_as_a_context(monkeypatch):
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            result = mpmc.run(0, mpmc.blackbox(lambda x: numpy_log_joint(x, Y) - 1e9), START, 2000, 0)
        assert_evidence(jax.device_get(result), LOG_Z - 1e9)
    finally:
        jax.config.update("jax_enable_x64", True)


@pytest.mark.filterwarnings("ignore::mpmc_jax.UnreliableResultWarning")
@pytest.mark.parametrize("driver", [*DRIVERS, "closure", "reweight"])
@pytest.mark.slow
def test_traced_data_that_float32_blurs_are_reported_and_others_are_not(driver):
    def fit(offset):
        def shifted(x, days):
            return log_joint(x, days - offset)

        if driver == "closure":
            return DRIVERS["sample"](lambda x, days=Y + offset: shifted(x, jnp.asarray(days)))
        if driver == "reweight":
            return mpmc.reweight(DRIVERS["run"](log_joint, Y), shifted, (Y + offset,))
        return DRIVERS[driver](shifted, Y + offset)

    with jax.enable_x64(False):
        assert "jax_enable_x64" in fit(2_460_123.0).message
        assert_evidence(fit(2000.0))


def test_bounds_that_float32_cannot_hold_name_x64():
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match=r"float32 cannot hold.*jax_enable_x64"):
            mpmc.sample(0, lambda x: 0.0, [EPOCH], bounds=(EPOCH - 1, EPOCH + 1))
        with pytest.warns(UserWarning) as caught:
            mpmc.sample(0, lambda x: 0.0, [60_000.1], bounds=(60_000.01, 60_000.31), target_ess=100)
    assert "float32 cannot hold" in str(caught[0].message) and caught[0].filename == __file__


@dataclasses.dataclass
class Unhashable:
    y: np.ndarray
    label: str = "counts"

    def __call__(self, x):
        return log_joint(x, self.y)


FRAME = pd.DataFrame({"y": Y, "one": 1.0})
WAYS = {
    "a callable": (Unhashable(Y),),
    "an object": (lambda x, model: model(x), Unhashable(Y)),
    "a frame as an array": (lambda x, table: log_joint(x, table[:, 0]), FRAME),
    "a frame by column": (lambda x, table: log_joint(x, table["y"]), FRAME),
    "a frame with words": (lambda x, table: log_joint(x, table["y"]), FRAME.assign(band=list("grgi"))),
    "a frame as a frame": (lambda x, table: log_joint(x, table.query("one > 0").y.to_numpy()), FRAME),
    "a series as a series": (lambda x, series: log_joint(x, series.to_numpy()), FRAME["y"]),
    "an array of words": (lambda x, bands: log_joint(x, Y[bands != "z"]), np.array(list("grgi"))),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.slow
def test_objects_and_tables_work(driver, way):
    assert_evidence(DRIVERS[driver](*WAYS[way]))


class Derived(NamedTuple):
    arrival: float
    powers: np.ndarray
    side: str


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_black_box_returns_derived_values_of_any_pytree(vectorized):
    def box(x):
        value = np.where(x[..., 0] > -3, -(x[..., 0] ** 2) / 2, -np.inf)
        derived = Derived(EPOCH + x[..., 0].astype(float), x ** [1, 2], np.where(x[..., 0] > 0, "right", "left"))
        return (value, {"derived": derived}) if vectorized or value > -np.inf else -np.inf

    with jax.enable_x64(False):
        result = mpmc.sample(0, mpmc.blackbox(box, vectorized), [0.0], has_aux=True, target_ess=3000)
        assert_evidence(result, math.log(math.sqrt(2 * math.pi) * stats.norm.sf(-3)))
        assert "derived.powers[1]" in result.summary().names
    alive = np.isfinite(result.log_weights)
    x, (arrival, powers, side) = np.asarray(result.samples)[alive, 0], (leaf[alive] for leaf in result.aux["derived"])
    assert not alive.all()
    np.testing.assert_allclose(arrival - EPOCH, x, atol=1e-6)
    np.testing.assert_allclose(powers[:, 1], x**2, rtol=1e-6)
    np.testing.assert_array_equal(side == "right", x > 0)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_masked_value_is_zero_density(vectorized):
    box = mpmc.blackbox(lambda x: np.ma.log(1 - x[..., 0] ** 2), vectorized)
    result = mpmc.sample(0, box, [0.0], target_ess=1000)
    assert_solved(result, math.log(4 / 3))
    assert result.num_nan == 0


def test_a_solver_that_raises_far_away_names_the_point_and_the_remedy():
    def logdensity(x):
        return -(eqx.error_if(x, x[0] > 7, "the solver diverged")[0] ** 2) / 2

    with pytest.raises(Exception, match="the solver diverged") as caught:
        mpmc.sample(0, logdensity, [0.0])
    point, remedy = caught.value.__notes__[-2:]
    assert float(point.partition("[")[2].rstrip("]")) > 7
    assert "throw=False" in remedy


def test_the_users_products_get_full_precision_unless_they_choose():
    def precisions(product):
        def program(key):
            return mpmc.run(key, lambda x: -(product(np.ones((7, 1), "f"), x).sum() ** 2), in_float32(START), 100, 0)

        lines = lower_for("tpu", program, jax.random.key(0)).splitlines()
        return {"HIGHEST" in line for line in lines if "dot_general" in line and "7x1xf32" in line}

    with jax.enable_x64(False):
        assert precisions(jnp.matmul) == {True}
        assert precisions(lambda a, b: jnp.matmul(a, b, precision="default")) == {False}
        with jax.default_matmul_precision("bfloat16"):
            assert precisions(jnp.matmul) == {False}
