"""Results as a traced `sample` gives them: padded, stacked, and with a model's labels in the pytree."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mpmc_jax as mpmc
from mpmc_jax import Status, plot
from mpmc_jax._base.modules import replace
from mpmc_jax._results.records import Labels
from mpmc_jax._weights.status import StopReason
from mpmc_jax._weights.verdict import diagnose

ROOM = 1000
COUNTS = (603, 810)
Y = np.array([0.1, 1 + 1e-12])
NUMBERS = ("num_draws", "log_evidence", "log_evidence_se", "ess", "perplexity", "pareto_k", "status", "num_evaluations")


def normal(x, mean=0.0):
    return -jnp.sum((x - mean) ** 2) / 2


@pytest.fixture(scope="module")
def stack():
    start = mpmc.GaussianMixture([1.0], [[0.0, 0.0]], [1.5 * np.eye(2)])
    keys = jax.random.split(jax.random.key(0), 2)
    return jax.device_get(mpmc.replicate(keys, normal, start, ROOM, 1, quasi=True, defensive=start))


def cut(result, n):
    fields = diagnose(result.log_weights[:n], result.log_density[:n], quasi=True)
    return replace(result, samples=result.samples[:n], **fields)


def pad(result, fill=0.25):
    def longer(rows, value):
        return np.concatenate([rows, np.full((ROOM - len(rows), *rows.shape[1:]), value, rows.dtype)])

    return replace(
        result,
        samples=longer(result.samples, fill),
        log_weights=longer(result.log_weights, -np.inf),
        log_density=longer(result.log_density, -np.inf),
    )


def stacked(results):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


@pytest.fixture(scope="module")
def bare(stack):
    return [cut(stack[i], n) for i, n in enumerate(COUNTS)]


def assert_alike(padded, bare):
    for name in NUMBERS:
        np.testing.assert_allclose(getattr(padded, name), getattr(bare, name), rtol=1e-8, err_msg=name)
    n = int(bare.num_draws)
    np.testing.assert_array_equal(padded.samples[:n], bare.samples)
    np.testing.assert_allclose(padded.log_weights[:n], bare.log_weights, atol=1e-12)
    assert np.isneginf(padded.log_weights[n:]).all() and np.isneginf(padded.log_density[n:]).all()


def labels(y=Y, first="north"):
    days = np.array(["2020-01-01", "NaT"], "datetime64[D]")
    return Labels(
        {"x": ("group",), "y": ("day",)}, {"group": np.array([first, "south"]), "day": days}, {"y": y, "on": days}
    )


def test_estimates_and_words_leave_out_padding(bare):
    result = bare[0]
    padded = pad(result)
    np.testing.assert_allclose(padded.expectation(), result.expectation(), rtol=1e-9)
    np.testing.assert_array_equal(padded.resample(0, 50), result.resample(0, 50))
    assert padded.summary().to_dict() == result.summary().to_dict()
    assert repr(padded) == repr(result) and "of 603 draws" in repr(padded)
    assert "603 to 810 draws each" in repr(stacked(map(pad, bare)))
    heavy = {"status": np.array(Status.HEAVY_TAILS, np.int32)}
    assert replace(padded, **heavy).message == replace(result, **heavy).message

    seen = []
    mean = padded.expectation(lambda x: seen.append(float(x[0])) or seen[-1])[0]
    assert len(seen) == COUNTS[0] and mean == pytest.approx(result.expectation()[0][0])


def test_nan_in_the_padding_reaches_no_gradient(bare):
    def estimates(mean, result):
        changed = mpmc.reweight(result, normal, (mean,))
        return changed.log_evidence + changed.expectation(lambda x: jnp.sin(mean * x[0]) ** 2)[0]

    slope = jax.jit(jax.value_and_grad(estimates))
    found = slope(0.1, pad(bare[0], fill=np.nan))
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found, slope(0.1, bare[0]), rtol=1e-8)


def test_getdist_gets_the_real_draws(bare):
    pytest.importorskip("getdist")
    np.testing.assert_array_equal(pad(bare[0]).to_getdist().samples, bare[0].samples)


def test_reweighting_and_the_paired_bayes_factor_leave_out_padding(bare):
    result = bare[0]
    changed = mpmc.reweight(pad(result), normal, (0.1,))
    expected = mpmc.reweight(result, normal, (0.1,))
    assert changed.reliable and changed.num_evaluations == result.num_evaluations + COUNTS[0]
    assert_alike(changed, expected)
    np.testing.assert_allclose(
        mpmc.log_bayes_factor(changed, pad(result, fill=0.5)), mpmc.log_bayes_factor(expected, result), rtol=1e-8
    )


def test_a_black_box_never_sees_padding(bare):
    seen = []

    def box(x):
        seen.append(x[0])
        return -x @ x / 2

    changed = mpmc.reweight(stacked(map(pad, bare)), mpmc.blackbox(box))
    assert changed.reliable.all() and len(seen) == sum(COUNTS) and 0.25 not in seen


@pytest.mark.parametrize("pathwise", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_combine_puts_the_real_draws_first(bare, pathwise):
    runs = [replace(run, _sources=(replace(run._sources[0], pathwise=pathwise),)) for run in bare]
    expected = mpmc.combine(runs)
    padded = stacked(map(pad, runs))
    assert expected.reliable and expected.num_draws == sum(COUNTS)
    assert_alike(mpmc.combine(padded), expected)
    if pathwise:
        with jax.numpy_dtype_promotion("strict"):
            assert_alike(jax.jit(mpmc.combine)(padded), expected)


def test_repeated_runs_are_told_by_their_real_draws(stack, bare):
    few = [pad(cut(stack[i], 100)) for i in range(2)]
    assert mpmc.combine(few).num_draws == 200
    with pytest.raises(ValueError, match="same draws in 0 and 1"):
        mpmc.combine([few[0], pad(cut(stack[0], 100), fill=0.5)])
    pooled = mpmc.combine(list(map(pad, bare)))
    with pytest.raises(ValueError, match="same draws in 0 and 1"):
        mpmc.combine([pooled, bare[1]])


def test_plots_leave_out_repeated_steps_and_empty_components(bare):
    pytest.importorskip("matplotlib").use("Agg")
    from matplotlib import pyplot

    result = pad(bare[0])
    mixture = jax.tree.map(lambda leaf: np.concatenate([leaf, np.zeros_like(leaf)]), result.mixture)
    history = jax.tree.map(lambda leaf: np.repeat(leaf, 5, 0), result.history)
    history = replace(history, mixture=jax.tree.map(lambda leaf: np.stack([leaf] * 5), mixture))
    result = replace(
        result, mixture=mixture, history=history, num_steps=np.array(2), _stop=np.array(StopReason.TARGET_ESS)
    )
    assert len(plot.history(result).axes[0].lines[0].get_xdata()) == 2
    lines = plot.history(stacked([result, replace(result, num_steps=np.array(3))])).axes[0].lines
    assert [np.isfinite(line.get_ydata()).sum() for line in lines] == [2, 3]
    assert len(plot.cumulated_weights(result).axes[0].collections) == 1
    assert len(plot.component_paths(result).axes[0].lines) == 6  # a path, a ring and a dot, also for the average
    assert len(plot.corner(result).axes[1].lines) == 1
    pyplot.close("all")


@pytest.mark.parametrize("status", [Status.LOW_ESS, Status.HEAVY_TAILS, Status.OK, Status.TOO_MANY_MODES])
def test_the_remedy_for_a_full_trace_is_a_direct_call(bare, status):
    result = replace(bare[0], status=np.array(status), _stop=np.array(StopReason.CAPACITY))
    assert result.stop_reason == "capacity"
    assert "outside jit, where they grow" in result.message
    assert "Raise max_evaluations" not in result.message


def test_indexing(stack):
    np.testing.assert_array_equal(stack[-1].samples, stack.samples[1])
    assert repr(stack[0]).startswith("Result: reliable") and len(list(stack)) == 2
    for index in (slice(1, None), [1, 1, 0], jnp.array([1]), np.array([False, True])):
        np.testing.assert_array_equal(stack[index].log_evidence, stack.log_evidence[index], strict=True)
    assert jax.jit(lambda i: stack[i].ess)(1) == stack.ess[1]
    on_device = jax.device_put(stack)
    for index in (2, -3, [0, 2], jnp.array(2), [True]):
        with pytest.raises(IndexError, match="2 results"):
            on_device[index]
    for index in ("ess", 0.5, (0, 0), None, True):
        with pytest.raises(TypeError, match="an integer, a slice or an array"):
            stack[index]
    with pytest.raises(TypeError, match="got a single one"):
        stack[0][0]
    with pytest.raises(ValueError, match=r"Pick one with results\[i\]"):
        stack.to_getdist()


def test_labels_are_compared_by_their_names_and_not_their_data():
    structure = jax.tree.structure(labels())
    assert structure == jax.tree.structure(labels(Y + 1)) and hash(structure) == hash(jax.tree.structure(labels(Y + 1)))
    assert structure != jax.tree.structure(labels(first="east"))


def test_labels_survive_transformations_and_files(bare, tmp_path):
    def fit(y):
        return replace(pad(bare[0]), _labels=labels(y))

    data = np.stack([Y, Y + 1])
    scanned = jax.lax.scan(lambda _, y: (None, fit(y)), None, data)[1]
    mpmc.save(tmp_path / "stack.npz", jax.jit(jax.vmap(fit))(data))
    for results in (scanned, mpmc.load(tmp_path / "stack.npz")):
        assert jax.tree.structure(results[1]) == jax.tree.structure(fit(Y))
        assert results.num_draws.tolist() == [COUNTS[0]] * 2
        np.testing.assert_array_equal(results[1]._labels.observed["y"], Y + 1)
    pytest.importorskip("arviz")
    exported = scanned[1].to_arviz()
    assert exported.posterior["group"].values.tolist() == ["north", "south"]
    assert 0.25 not in exported.posterior["x"].values
    np.testing.assert_array_equal(exported.observed_data["y"], Y + 1)


@pytest.mark.slow
def test_observed_data_keep_their_digits_without_x64(bare):
    def in_32_bits(leaf):
        return np.array(leaf, np.float32 if leaf.dtype.kind == "f" else np.int32)

    runs = [replace(jax.tree.map(in_32_bits, pad(run)), _labels=labels()) for run in bare]
    with jax.enable_x64(False):
        for result in (
            mpmc.combine(runs),
            mpmc.combine(stacked(runs)),
            mpmc.reweight(runs[0], normal),
            stacked(runs)[1],
        ):
            assert result.log_weights.dtype == np.float32
            np.testing.assert_array_equal(result._labels.observed["y"], Y, strict=True)
