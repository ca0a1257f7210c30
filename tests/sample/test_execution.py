"""The host's two ways to run a round: at once in NumPy, and as one program."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lowering import check_accelerator_lowering
from sample_cases import assert_solved, sample_shape

import mpmc_jax as mpmc
from mpmc_jax._sample import decisions, weigh
from mpmc_jax._targets import host


@pytest.fixture
def on_device(monkeypatch):
    """Force the device, and collect each jitted function with its latest inputs."""
    calls = {}
    monkeypatch.setattr(decisions, "BEST_EFFICIENCY", 1.0)  # so that even an easy fit takes several rounds

    def force():
        monkeypatch.setattr(weigh, "LARGE", 0)
        monkeypatch.setattr(weigh, "at_once", record)
        monkeypatch.setattr(host, "repeatable", recording)
        return calls

    def record(fn, mesh, *inputs, call=weigh.at_once, **options):
        calls[fn.__name__] = fn, inputs
        return call(fn, mesh, *inputs, **options)

    def recording(fn, mesh, fixed, *rest, bind=host.repeatable):
        def call(arrays, program=bind(fn, mesh, fixed, *rest)):  # noqa: B008
            calls[fn.__name__] = fn, (*fixed, *arrays)
            return program(arrays)

        return call

    return force


@pytest.mark.slow
@pytest.mark.lengthy
def test_a_key_gives_one_result_either_way(on_device):
    on_host = sample_shape("quartic", target_ess=20_000)
    calls = on_device()
    jitted = sample_shape("quartic", target_ess=20_000)
    assert "_weigh" in calls
    assert on_host.num_steps > 1
    for ours, theirs in zip(*map(jax.tree.leaves, (on_host, jitted)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)


def test_a_small_problem_compiles_only_its_target(compilations):
    mpmc.sample(0, lambda x: -jnp.sum(jnp.abs(x) ** 1.5), np.zeros(3), bounds=(-20, 20), target_ess=2000)
    assert sorted(name for name in compilations if name.startswith("jit(_") and "seed" not in name) == [
        "jit(_gradients)"
    ] + 2 * ["jit(_values)"]


def test_a_black_box_compiles_nothing_and_is_called_from_this_thread(compilations):
    threads, key = set(), jax.random.key(0)

    def box(x):
        threads.add(threading.get_ident())
        return -np.sum(x**2, 1) / 2

    compilations.clear()
    result = mpmc.sample(key, mpmc.blackbox(box, vectorized=True), np.zeros(2))
    assert set(compilations) <= {"jit(stage)"}  # which is how JAX copies an array to the device
    assert threads == {threading.get_ident()}
    assert_solved(result, np.log(2 * np.pi))


@pytest.mark.slow
def test_a_large_draw_is_made_on_the_device(compilations):
    result = mpmc.sample(0, lambda x: -jnp.sum(x**2) / 2, np.zeros(16), target_ess=600_000)
    assert "jit(_weigh)" in compilations
    assert_solved(result, 8 * np.log(2 * np.pi))


@pytest.mark.slow
def test_every_program_lowers_for_accelerators_and_float32_is_right_on_the_device(on_device):
    calls = on_device()
    with jax.enable_x64(False):
        runs = [mpmc.sample(key, lambda x: -jnp.sum(jnp.abs(x)), np.zeros(2), bounds=(-20, 20)) for key in range(4)]
        assert all(run.reliable and run.log_evidence_se < 0.011 for run in runs)
        errors, bars = np.array([(run.log_evidence - 2 * np.log(2), run.log_evidence_se) for run in runs]).T
        assert abs(errors.sum()) < 4.5 * np.linalg.norm(bars)
        assert set(calls) == {"_weigh", "_values", "_gradients"}
        for fn, inputs in calls.values():
            check_accelerator_lowering(fn, *inputs)
