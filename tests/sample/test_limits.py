"""Bounds as people spell them, fixed coordinates, and the limits of dimension, memory and time."""

import math
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from sample_cases import assert_solved
from scipy import optimize

import mpmc_jax as mpmc
from mpmc_jax._base import memory
from mpmc_jax._proposals.mixture import MixtureProposal
from mpmc_jax._sample.region import Region

INF = math.inf


def read(position, bounds):
    limits = Region.of(position, 2.0, bounds, None).space.bounds
    return limits.lower.tolist(), limits.upper.tolist()


@pytest.mark.parametrize(
    ("position", "bounds", "lower", "upper"),
    [
        ([1.0], [(0, 2)], [0], [2]),
        (np.ones(3), [(0, None), (None, 4), (-1, 2)], [0, -INF, -1], [INF, 4, 2]),
        (np.ones(3), np.array([[0, 2], [0, 3], [0, 4]]), [0, 0, 0], [2, 3, 4]),
        (np.ones(3), optimize.Bounds([0, 0, 0], [2, 3, 4]), [0, 0, 0], [2, 3, 4]),
        (np.ones(3), ([0, None, 0], [None, 3, 4]), [0, -INF, 0], [INF, 3, 4]),
        ({"a": 1.0, "b": np.ones(2)}, {"a": (0, 2), "b": (None, [3, 4])}, [0, -INF, -INF], [2, 3, 4]),
        ({"a": 1.0, "b": np.ones(2)}, [(0, 2), (0, 3), (0, 4)], [0, 0, 0], [2, 3, 4]),
        ([0.5, 3.0], ([0, 2], [1, 9]), [0, 2], [1, 9]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_each_spelling_is_understood(position, bounds, lower, upper):
    assert read(position, bounds) == (lower, upper)


@pytest.mark.parametrize(
    ("position", "bounds", "lower", "upper"),
    [
        ([0.5, 3.0], [(0, 2), (1, 9)], [0, 2], [1, 9]),  # as it was released
        ([0.5, 0.5], [(0, 1), (0, 1)], [0, 0], [1, 1]),  # which can only be pairs
        ([0.0, 1.0], [(0, 5), (0, 9)], [0, 0], [5, 9]),
        ([1.0, 1.0], [(0, None), (0, None)], [0, 0], [INF, INF]),
    ],
)
def test_two_pairs_are_ambiguous(position, bounds, lower, upper):
    with pytest.warns(UserWarning, match="bounds=.*could be"):
        assert read(position, bounds) == (lower, upper)


def pinned(theta):
    return norm.logpdf(theta["x"][0], theta["x"][1], theta["sd"]) + 2 * jnp.cos(theta["x"][2])


PINNED = {"bounds": [(0.5, 0.5), (None, None), (3, 3), (0, 2 * np.pi)], "periodic": {"sd": False, "x": [0, 0, 1]}}
PINNED_START = {"sd": 0.5, "x": [0.0, 0.0, 3.0]}


@pytest.mark.slow
def test_equal_bounds_fix_a_coordinate(tmp_path):
    log_z = math.log(2 * math.pi * np.i0(2))
    result = mpmc.sample(0, pinned, PINNED_START, checkpoint=tmp_path / "run.npz", **PINNED)
    assert_solved(result, log_z, lambda theta: (theta["x"][0] - 3) ** 2, 0.25)
    assert (result.samples["sd"] == 0.5).all() and (result.samples["x"][:, 1] == 3).all()
    assert result.mixture.dim == 2
    assert result.summary()["sd"][3] < 1  # still known to be an angle
    warm = mpmc.sample(1, pinned, PINNED_START, initial=mpmc.load(tmp_path / "run.npz"), **PINNED)
    assert_solved(mpmc.combine([result, warm]), log_z)
    moved = PINNED | {"bounds": [(0.5, 0.5), (None, None), (4, 4), (0, 2 * np.pi)]}
    with pytest.raises(ValueError, match="different problem: its fixed"):
        mpmc.sample(0, pinned, PINNED_START, checkpoint=tmp_path / "run.npz", **moved)
    with pytest.raises(ValueError, match="fixed coordinates"):
        mpmc.combine([result, mpmc.sample(0, pinned, PINNED_START, initial=result.resample(0, 9), **moved)])


def test_too_many_dimensions_are_refused_before_the_function_is_traced():
    with pytest.raises(ValueError, match=r"6,000 dimensions.*at most"):
        mpmc.sample(0, pytest.fail, np.zeros(6000))


def test_time_for_fitting_is_allowed_for(monkeypatch):
    """On a clock that only our own arithmetic moves, as with a cheap target in many dimensions."""
    clock = [0.0]

    def slowed(method, seconds_for):
        original = getattr(MixtureProposal, method)

        def slow(self, rows, *rest):
            clock[0] += seconds_for(rows)
            return original(self, rows, *rest)

        monkeypatch.setattr(MixtureProposal, method, slow)

    monkeypatch.setattr("time.monotonic", lambda: clock[0])
    slowed("propose", lambda noise: 1e-3 * len(noise._index))
    slowed("log_prob", lambda x: 1e-3 * len(x))
    slowed("refit", lambda draws: 9e-3 * len(draws.x))
    with pytest.warns(mpmc.UnreliableResultWarning, match="max_seconds"):
        result = mpmc.sample(0, lambda x: -jnp.sum(jnp.abs(x)), np.zeros(9), max_seconds=30)
    assert 27 < clock[0] < 33
    assert len(result.log_weights) > 1000


def test_the_limit_of_a_parent_cgroup_counts(tmp_path, monkeypatch):
    (tmp_path / "job" / "step").mkdir(parents=True)
    (tmp_path / "job" / "memory.max").write_text(f"{2**28}\n")
    (tmp_path / "job" / "step" / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text("0::/job/step\n")
    monkeypatch.setattr(memory, "_CGROUPS", {"": (tmp_path, "memory.max")})
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    assert memory._fixed_limit.__wrapped__() == 2**28


UNDER_A_LIMIT = """
import resource
import jax.numpy as jnp, mpmc_jax as mpmc
start = jnp.zeros(20)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, resource.RLIM_INFINITY))
mpmc.sample(0, lambda x: -x @ x, start, target_ess=1_500_000)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_limit_on_the_address_space_counts():
    done = subprocess.run([sys.executable, "-c", UNDER_A_LIMIT], capture_output=True, text=True)
    assert "and the device has 0.5 GiB. Lower target_ess" in done.stderr
