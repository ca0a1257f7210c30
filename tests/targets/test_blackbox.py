import math
import multiprocessing
import os
import threading
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mpmc_jax as mpmc

N, STEPS, BATCH = 203, 2, 50  # N is not a multiple of the batch, so there is padding
START = mpmc.GaussianMixture([1.0], [[0.0, 0.0]], [2 * np.eye(2)])
CENTRE = np.array([0.5, -0.5])


def gaussian(x, centre):
    """For one point or many, in NumPy or JAX."""
    return -((x - centre) ** 2).sum(-1) / 2


def numpy_only(x, centre):
    assert type(x) is np.ndarray
    assert type(centre) is np.ndarray
    return gaussian(x, centre)


def raises_on_the_right(x, centre):
    if np.any(x[..., 0] > 3):
        raise FloatingPointError("the solver diverged")
    return gaussian(x, centre)


def process_id(x):
    return os.getpid()


def run(fn):
    return mpmc.run(0, fn, START, N, STEPS, (CENTRE,), batch_size=BATCH)


class Switchable:
    """Stands for a function or an executor that each test chooses, so that they all share one compiled program."""

    def __call__(self, *args):
        return self.current(*args)

    def map(self, work, pieces):
        return self.current.map(work, pieces)


FUNCTION, EXECUTOR = Switchable(), Switchable()


def run_function(fn, vectorized=False):
    FUNCTION.current = fn
    return run(mpmc.blackbox(FUNCTION, vectorized))


class DaskLike:
    """A client whose `map` takes a sized collection and returns futures."""

    def map(self, work, pieces):
        futures = [Future() for _ in range(len(pieces))]
        for future, piece in zip(futures, pieces, strict=True):
            future.set_result(work(piece))
        return futures


@pytest.fixture(scope="module")
def expected():
    return run(gaussian).log_weights


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        yield pool


def blamed_point(error):
    (note,) = [note for note in error.__notes__ if "at position" in note]
    return [float(number) for number in note.partition("[")[2].rstrip("]").split(",")]


@pytest.mark.parametrize("vectorized", [False, True])
def test_it_gives_the_jax_answer_and_never_sees_padding(vectorized, expected):
    seen = []

    def recording(x, centre):
        assert x.ndim == 1 + vectorized
        seen.extend(map(tuple, x.reshape(-1, 2)))
        return numpy_only(x, centre)

    result = run_function(recording, vectorized)
    np.testing.assert_allclose(result.log_weights, expected, atol=1e-10)
    assert len(seen) == len(set(seen)) == result.num_evaluations == N * (STEPS + 1)
    assert np.isfinite(seen).all()
    assert result.num_nan == 0


@pytest.mark.parametrize("vectorized", [False, True])
def test_its_exception_arrives_as_itself_with_the_point(vectorized, expected):
    with pytest.raises(FloatingPointError, match="the solver diverged") as caught:
        run_function(raises_on_the_right, vectorized)
    assert blamed_point(caught.value)[0] > 3
    np.testing.assert_allclose(run_function(numpy_only, vectorized).log_weights, expected, atol=1e-10)


def test_an_interrupt_stops_the_calls():
    calls = []

    def interrupted(x, centre):
        calls.append(x)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_function(interrupted)
    assert len(calls) == 1


def test_under_a_users_jit_the_error_still_names_the_point():
    with pytest.raises(Exception, match=r"the solver diverged.*at position \[4.0, 0.0\]"):
        jax.jit(mpmc.blackbox(raises_on_the_right))(jnp.array([4.0, 0.0]), CENTRE).block_until_ready()


def test_threads_and_a_dask_like_client_give_the_same_answer(expected):
    with ThreadPoolExecutor(3) as threads:
        for EXECUTOR.current in (threads, DaskLike()):
            result = run(mpmc.blackbox(numpy_only, executor=EXECUTOR))
            np.testing.assert_allclose(result.log_weights, expected, atol=1e-10)


def test_two_workers_are_busy_at_once():
    meeting = threading.Barrier(2, timeout=60)

    def meets_another(x):
        meeting.wait()
        return x

    with ThreadPoolExecutor(2) as threads:
        values = jax.vmap(mpmc.blackbox(meets_another, executor=threads))(jnp.arange(4.0))
    np.testing.assert_array_equal(values, np.arange(4.0))


@pytest.mark.slow
@pytest.mark.lengthy
def test_a_process_pool_gives_the_same_answer_and_the_same_errors(processes, expected):
    EXECUTOR.current = processes
    np.testing.assert_allclose(run(mpmc.blackbox(numpy_only, executor=EXECUTOR)).log_weights, expected, atol=1e-10)
    assert os.getpid() not in jax.vmap(mpmc.blackbox(process_id, executor=processes))(jnp.zeros(40)).tolist()
    with pytest.raises(FloatingPointError, match="the solver diverged") as caught:
        run(mpmc.blackbox(raises_on_the_right, executor=processes))
    assert blamed_point(caught.value)[0] > 3


def test_nested_vmaps_pair_each_point_with_its_own_data():
    rng = np.random.default_rng(0)
    points, centres = rng.normal(size=(3, 5, 2)), rng.normal(size=(3, 2))
    for vectorized in (False, True):
        over_points = jax.vmap(mpmc.blackbox(numpy_only, vectorized), (0, None))
        np.testing.assert_allclose(jax.vmap(over_points)(points, centres), gaussian(points, centres[:, None]))
        shared = jax.vmap(over_points, (None, 0))(points[0], centres)
        np.testing.assert_allclose(shared, gaussian(points[0], centres[:, None]))


@pytest.mark.slow
def test_it_composes_inside_a_jax_function_under_replicate():
    calls = []

    def likelihood(position, power):
        calls.append(position)
        return -(abs(position["a"] - 1) ** power) / 2

    box = mpmc.blackbox(likelihood)

    def logdensity(x):
        return box({"a": x[0]}, 2) - jnp.sum(x**2) / 2

    results = mpmc.replicate(jax.random.split(jax.random.key(1), 3), logdensity, START, 1031, STEPS)
    assert len(calls) == results.num_evaluations.sum()
    exact = math.log(2 * math.pi / math.sqrt(2)) - 1 / 4
    assert (abs(results.log_evidence - exact) < 4 * results.log_evidence_se).all()


@pytest.mark.slow
def test_sample_never_calls_it_outside_the_bounds():
    seen = []

    def against_the_walls(x):
        seen.append(x)
        return -0.5 * np.log(x[:, 0]) - (x[:, 1] - 2)

    box = mpmc.blackbox(against_the_walls, vectorized=True)
    result = mpmc.sample(0, box, np.array([0.5, 3.0]), bounds=([0, 2], [1, np.inf]), target_ess=2000)
    points = np.concatenate(seen)
    assert ((points > [0, 2]) & (points < [1, np.inf])).all()
    assert len(points) == result.num_evaluations
    assert result.reliable
    assert abs(result.log_evidence - math.log(2)) < 4 * result.log_evidence_se


def test_a_direct_call_works_and_wrong_inputs_are_named():
    assert mpmc.blackbox(numpy_only)(np.zeros(2), CENTRE) == -0.25
    with pytest.raises(ValueError, match=r"scalar for one position; got shape \(2,\)"):
        mpmc.blackbox(np.exp)(np.zeros(2))
    with pytest.raises(TypeError, match="scalar; got NoneType"):
        mpmc.blackbox(lambda x: None)(0.0)
    with pytest.raises(ValueError, match=r"must return shape \(\d+,\)"):
        run_function(lambda x, centre: 0.0, vectorized=True)
    with pytest.raises(TypeError, match="executor must have a map"):
        mpmc.blackbox(numpy_only, executor=4)
    with pytest.raises(TypeError, match="fn must be a function"):
        mpmc.blackbox(3.0)
