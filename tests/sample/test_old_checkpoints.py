"""Checkpoints that released versions wrote, which every later one must resume. Never regenerate them.

Each of version 1 is named after the phase that it was stopped in, at a target ESS of 1,000.
"""

import functools
import json
import math
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from sample_cases import assert_solved, sample_shape
from scipy import special
from wide_cases import exact, sample_intercepts

import mpmc_jax as mpmc

DATA = Path(__file__).parents[1] / "data"


def neck(x):
    return norm.logpdf(x[0], 0, 3) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum()


def wrapped(theta):
    return 4 * jnp.cos(theta["angle"]) + jnp.log(theta["rate"]) - theta["rate"], {"time": 1 / theta["rate"]}


MODES = functools.partial(sample_shape, "unequal_modes", key=99, target_ess=1000)
BANANA = functools.partial(sample_shape, "banana", key=99, target_ess=1000)
FUNNEL = functools.partial(mpmc.sample, 99, neck, np.zeros(3), target_ess=1000)
CIRCLE = {"bounds": (0, {"angle": 2 * np.pi, "rate": None}), "periodic": {"angle": True, "rate": False}}
PERIODIC = functools.partial(mpmc.sample, 99, wrapped, {"angle": 3.0, "rate": 1.0}, has_aux=True, **CIRCLE)


@pytest.fixture
def copy(tmp_path):
    return lambda name, version=1: shutil.copy(DATA / f"checkpoints_v{version}" / f"{name}.npz", tmp_path)


def state_of(path):
    """The numbers in a state of version 1, and all the file's arrays, read without mpmc_jax."""
    with np.load(path) as file:
        progress = dict(json.loads(file["mpmc_jax_manifest"].tobytes())["progress"]["items"])
        return dict(progress["state"]["items"]), dict(file)


@pytest.mark.parametrize(
    ("phase", "call"),
    [
        *((phase, MODES) for phase in ("survey", "search", "warm", "check", "draw")),
        *(("widen", FUNNEL), ("anneal", FUNNEL), ("adapt", BANANA)),
    ],
)
@pytest.mark.slow
def test_an_unfinished_one_resumes_from_the_work_that_it_holds(phase, call, copy):
    state, arrays = state_of(path := copy(phase))
    assert isinstance(mpmc.load(path), mpmc.StudentTMixture)
    result = call(checkpoint=path)
    assert result.reliable and result.ess >= 1000
    assert abs(result.log_evidence) < 4.5 * result.log_evidence_se
    assert result.num_evaluations >= state["evaluations"]
    # A conditional proposal that takes over has a history of its own, over its scales.
    for step in range(len(state["history"]["items"]) if result.proposal.has_density else 0):
        mu = arrays[f"progress.state.history.{step}.components.mu"]
        np.testing.assert_array_equal(result.history.mixture.mu[step, : len(mu)], mu)
    if phase == "draw":
        np.testing.assert_array_equal(result.samples[:2048], arrays["progress.state.finals.0.x"])
    np.testing.assert_array_equal(call(checkpoint=path).samples, result.samples)


def test_the_modes_of_an_unfinished_search_are_kept(copy, monkeypatch):
    monkeypatch.setattr("mpmc_jax._sample.find.add_modes", lambda target, known, *_: (known, 0))
    assert_solved(MODES(checkpoint=copy("search")), 0, lambda x: x[0] + x[1] > 3, 0.1)


def test_the_first_fixture_resumes(tmp_path):
    result = MODES(checkpoint=shutil.copy(DATA / "checkpoint_v1.npz", tmp_path), target_ess=10_000)
    assert_solved(result, 0, lambda x: x[0] + x[1] > 3, 0.1)
    np.testing.assert_array_equal(result.history.mixture.mu[0], mpmc.load(DATA / "checkpoint_v1.npz").mu)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_finished_one_returns_its_result_and_can_be_extended(version, copy):
    before = mpmc.load(path := copy("done", version))
    again = MODES(checkpoint=path)
    for name in ("samples", "log_weights", "log_density", "num_evaluations", "status"):
        np.testing.assert_array_equal(getattr(again, name), getattr(before, name))
    np.testing.assert_allclose(
        [again.log_evidence, again.log_evidence_se], [before.log_evidence, before.log_evidence_se]
    )
    longer = MODES(checkpoint=path, target_ess=20_000)
    assert_solved(longer, 0, lambda x: x[0] + x[1] > 3, 0.1)
    np.testing.assert_array_equal(longer.samples[: len(before.samples)], before.samples)
    assert longer.num_evaluations - before.num_evaluations == len(longer.samples) - len(before.samples)
    np.testing.assert_allclose(mpmc.combine([longer]).log_weights, longer.log_weights, atol=1e-9)  # one proposal


def test_one_that_spent_its_budget_on_one_mode_finds_the_other_with_more(copy):
    before = mpmc.load(path := copy("spent"))
    with pytest.warns(mpmc.UnreliableResultWarning):
        again = MODES(checkpoint=path, max_evaluations=600, target_ess=10_000)
    np.testing.assert_array_equal(again.samples, before.samples)
    assert_solved(MODES(checkpoint=path, target_ess=10_000), 0, lambda x: x[0] + x[1] > 3, 0.1)


@pytest.mark.parametrize("name", ["periodic_float32", "reopened"])
def test_float32_with_a_pytree_a_moved_cut_and_derived_values(name, copy):
    with jax.enable_x64(False):
        before = mpmc.load(path := copy(name))
        result = PERIODIC(checkpoint=path, target_ess=5000)
        assert_solved(result, math.log(2 * math.pi * special.i0(4)), lambda theta: theta["rate"], 2)
    np.testing.assert_allclose(result.aux["time"], 1 / result.samples["rate"], rtol=1e-5)
    if isinstance(before, mpmc.Result):
        np.testing.assert_allclose(result.samples["angle"][:1024], before.samples["angle"], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "call", "log_z"), [("sheared", BANANA, 0), ("wide", sample_intercepts, exact()[0])])
def test_one_of_version_2_that_was_stopped_while_fitting_resumes(name, call, log_z, copy):
    with np.load(path := copy(name, 2)) as file:
        mu = file["progress.work.fit.mixtures.0.mu"]
    assert_solved(result := call(checkpoint=path), log_z)
    np.testing.assert_array_equal(result.history.mixture.mu[0, : len(mu)], mu)


@pytest.mark.slow
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    ("name", "call", "log_z"),
    [("sheared_done", BANANA, 0), ("wide_done", functools.partial(sample_intercepts, target_ess=150), exact()[0])],
)
def test_a_finished_one_behind_a_map_or_with_scales_returns_its_result_and_grows(name, call, log_z, version, copy):
    before = mpmc.load(path := copy(name, version))
    again = call(checkpoint=path)
    for field in ("log_weights", "num_evaluations", "status"):
        np.testing.assert_array_equal(getattr(again, field), getattr(before, field))
    longer = call(checkpoint=path, target_ess=3000)
    assert_solved(longer, log_z)
    np.testing.assert_array_equal(longer.log_weights[: len(before.log_weights)], before.log_weights)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("name", ["search", "check"])
def test_a_later_one_that_was_stopped_before_or_after_fitting_resumes(name, version, copy):
    assert_solved(MODES(checkpoint=copy(name, version)), 0, lambda x: x[0] + x[1] > 3, 0.1)


def test_another_problem_is_still_refused(copy):
    with pytest.raises(ValueError, match="different problem"):
        BANANA(checkpoint=copy("check"))
