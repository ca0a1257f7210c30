"""`checkpoint=`: resuming, extending, and refusing."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sample_cases import assert_solved, sample_shape

import mpmc_jax as mpmc
from mpmc_jax._sample import schedule

HERE = Path(__file__).parents[1]


def interrupt_in(part, monkeypatch):
    """Ctrl-C arrives when a round of this part has done its work, but has not been noted."""
    original = getattr(schedule, part)

    def interrupted(*inputs):
        original(*inputs)
        raise KeyboardInterrupt

    monkeypatch.setattr(schedule, part, interrupted)


@pytest.fixture(scope="module")
def unbroken():
    return sample_shape("banana")


def assert_same(result, expected):
    np.testing.assert_array_equal(result.log_weights, expected.log_weights)
    np.testing.assert_array_equal(result.samples, expected.samples)
    assert result.num_evaluations == expected.num_evaluations


@pytest.mark.parametrize("part", ["find", "start", "draw", "check", "judge"])
def test_an_interrupted_run_resumes_to_the_same_result(part, unbroken, tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    with monkeypatch.context() as patch:
        interrupt_in(part, patch)
        with pytest.raises(KeyboardInterrupt):
            sample_shape("banana", checkpoint=path)
    assert isinstance(mpmc.load(path), mpmc.StudentTMixture)
    # Another key would give another result if the work so far were not used.
    assert_same(sample_shape("banana", key=1, checkpoint=path), unbroken)
    assert_same(mpmc.load(path), unbroken)


@pytest.mark.slow
def test_a_new_process_resumes(unbroken, tmp_path, monkeypatch):
    interrupt_in("check", monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        sample_shape("banana", checkpoint=tmp_path / "run.npz")
    script = (
        "import sys, jax; jax.config.update('jax_enable_x64', True)\n"
        "from sample_cases import sample_shape; sample_shape('banana', checkpoint=sys.argv[1])"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "run.npz"], cwd=HERE, check=True, timeout=600)
    assert_same(mpmc.load(tmp_path / "run.npz"), unbroken)


def test_a_run_that_ran_out_of_time_resumes_to_the_same_result(unbroken, tmp_path):
    with pytest.warns(mpmc.UnreliableResultWarning):
        sample_shape("banana", max_seconds=0, checkpoint=tmp_path / "run.npz")
    assert_same(sample_shape("banana", checkpoint=tmp_path / "run.npz"), unbroken)


def test_a_finished_run_is_returned_or_extended(tmp_path):
    path = tmp_path / "run.npz"
    first = sample_shape("unequal_modes", target_ess=3000, checkpoint=path)
    assert_same(sample_shape("unequal_modes", target_ess=3000, checkpoint=path), first)
    longer = sample_shape("unequal_modes", target_ess=20_000, checkpoint=path)
    assert_solved(longer, 0)
    assert longer.ess >= 20_000
    np.testing.assert_array_equal(longer.samples[: len(first.samples)], first.samples)
    assert longer.num_evaluations - first.num_evaluations == len(longer.samples) - len(first.samples)


def test_another_problem_is_refused_and_the_file_is_kept(tmp_path):
    path = tmp_path / "run.npz"
    sample_shape("gaussian", 0, 0, 1, 1, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="different problem: logdensity_fn or args"):
        sample_shape("gaussian", 1e-4, 0, 1, 1, checkpoint=path)
    with pytest.raises(ValueError, match="different problem: its bounds"):
        sample_shape("gaussian", 0, 0, 1, 1, bounds=(-9, 9), checkpoint=path)
    assert path.read_bytes() == before
    mpmc.save(path, mpmc.load(path))
    with pytest.raises(ValueError, match="came from save"):
        sample_shape("gaussian", 0, 0, 1, 1, checkpoint=path)


def test_home_is_expanded_and_the_files_mode_is_kept(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    first = sample_shape("kink", target_ess=500, checkpoint="~/run.npz")
    (tmp_path / "run.npz").chmod(0o640)
    longer = sample_shape("kink", key=1, target_ess=3000, checkpoint="~/run.npz")
    np.testing.assert_array_equal(longer.samples[: len(first.samples)], first.samples)
    assert (tmp_path / "run.npz").stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize("wrap", [lambda fn: fn, mpmc.blackbox])
def test_derived_values_are_those_of_the_call_as_it_is_made(wrap, tmp_path):
    def fit(derive, **options):
        fn = wrap(lambda x: (-(x[0] ** 2) / 2, derive(x[0])))
        return mpmc.sample(0, fn, [0.0], has_aux=True, checkpoint=tmp_path / "run.npz", **{"target_ess": 500} | options)

    first = fit(lambda x: x)
    assert fit(lambda x: x).num_evaluations == first.num_evaluations
    for derive, ess in [(lambda x: 3 * x, 500), (lambda x: {"square": x**2}, 2000)]:
        result = fit(derive, target_ess=ess)
        jax.tree.map(np.testing.assert_allclose, result.aux, derive(result.samples[:, 0]))
    if wrap is mpmc.blackbox:
        with pytest.raises(ValueError, match="other derived values"):
            fit(lambda x: x, max_evaluations=int(result.num_evaluations))


@pytest.mark.parametrize("options", [{"scale": 200.0}, {"position": [195.0]}])
def test_a_region_that_was_never_searched_is_searched_or_reported(options, tmp_path):
    def fit(position=(0.0,), **more):
        return mpmc.sample(0, far_apart, list(position), checkpoint=tmp_path / "run.npz", target_ess=2000, **more)

    def far_apart(x):
        return jnp.logaddexp(-(x[0] ** 2) / 2, -((x[0] - 200) ** 2) / 2)

    spent = int(fit().num_evaluations)
    with pytest.warns(mpmc.UnreliableResultWarning, match="search for modes"):
        fit(max_evaluations=spent, **options)
    assert_solved(fit(**options), np.log(2 * np.sqrt(2 * np.pi)))
