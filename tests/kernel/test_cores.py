"""A direct call on one CPU device shares its draws among threads, and equals the single program."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mpmc_jax as mpmc
from mpmc_jax._base.threads import Staged
from mpmc_jax._kernel import cores, replicate

pytestmark = pytest.mark.slow

KEY, N = jax.random.key(0), 1001
START = mpmc.StudentTMixture([1.0, 2.0], [[1.0, 0.0, 0.0], [-1.0, 0.0, 1.0]], [2 * np.eye(3)] * 2, 5.0)


def log_density(x):
    return jnp.where(x[0] > 4, jnp.nan, -0.5 * jnp.sum((x - 0.5) ** 2))


@pytest.fixture
def staged(monkeypatch):
    """Three threads with several parts each, however small the call. Lists the programs that they ran."""
    programs = []
    for name, value in {"_MIN_PART": 1, "_MIN_CALL": 1, "MAX_PART": 2000, "num_cores": lambda: 3}.items():
        monkeypatch.setattr(cores, name, value)
    for module in (cores, replicate):
        monkeypatch.setattr(module, "Staged", lambda *inputs: programs.append(Staged(*inputs)) or programs[-1])
    return programs


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert isinstance(a, jax.Array) and a.dtype == b.dtype
        np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({}, marks=pytest.mark.versioned),
        {"num_steps": 0, "recycle": True},
        {"num_steps": 12, "tolerance": 0.1, "quasi": True, "defensive": START},
        {"recycle": True, "tempering": 0.5, "rao_blackwell": False},
    ],
)
def test_run(staged, options):
    def run():
        return mpmc.run(KEY, log_density, START, N, **({"num_steps": 3} | options))

    single = eqx.filter_jit(run)()
    assert not staged and single.num_nan > 0
    assert_same(run(), single)
    assert staged and not any(program.runs_alone for program in staged)


def test_the_kernel_in_a_precision_that_other_threads_do_not_have(staged):
    with jax.enable_x64(False):
        start = mpmc.GaussianMixture([1.0], np.zeros((1, 3)), [2 * np.eye(3)])
        kernel = mpmc.MPMC(log_density, N, keep_samples=True)
        found, single = kernel.step(KEY, kernel.init(start)), jax.jit(kernel.step)(KEY, kernel.init(start))
    assert len(staged) == 1 and found[1].samples.dtype == np.float32
    np.testing.assert_allclose(found[0].mixture.chol, single[0].mixture.chol, atol=1e-4)


@pytest.mark.parametrize("most", [2000, 10**5], ids=["shared draws", "whole replicates"])
@pytest.mark.lengthy
def test_replicate(staged, monkeypatch, most):
    monkeypatch.setattr(replicate, "MAX_PART", most)
    starts = jax.tree.map(lambda leaf: jnp.stack([leaf * (1 + i / 10) for i in range(5)]), START)

    def study():
        return mpmc.replicate(jax.random.split(KEY, 5), log_density, starts, N, 2)

    assert_same(study(), eqx.filter_jit(study)())
    assert staged


@pytest.mark.lengthy
def test_what_must_not_overlap_does_not(staged, monkeypatch):
    monkeypatch.setattr(cores, "MAX_PART", 2**24)
    mpmc.run(KEY, mpmc.blackbox(lambda x: -np.sum(x**2)), START, 100, 1)
    mpmc.run(KEY, log_density, START, 100, 1, batch_size=8)
    assert not staged
    # Two such stacks at once would each wait for the other's thread.
    mpmc.run(KEY, lambda x: -jnp.linalg.cholesky(jnp.eye(40) * (1 + x @ x)).trace(), START, N, 1)
    assert staged[0].runs_alone


@pytest.mark.lengthy
def test_a_traced_flag_chooses_the_update():
    def run(flag):
        return mpmc.run(KEY, log_density, START, N, 2, rao_blackwell=flag).mixture

    for flag in (False, True):
        assert_same(jax.jit(run)(flag), run(flag))
