"""What needs no batch: reading the inputs, folding, and the data sets that the host fits one by one."""

import math
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from catalogue_cases import ESS, LIMIT, assert_right, line, line_answers, line_data
from scipy import stats

import mpmc_jax as mpmc
from mpmc_jax._base.packed import Packed
from mpmc_jax._catalogue import groups
from mpmc_jax._catalogue.data import Data
from mpmc_jax._catalogue.host import _folded_to
from mpmc_jax._catalogue.options import Varying

OPTIONS = {"target_ess": ESS, "progress": False}


def normal(x, y):
    return -jnp.sum((x - y.mean()) ** 2) / 2


@pytest.mark.parametrize(
    "data, options, error, words",
    [
        ({"y": np.zeros((3, 4)), "t": np.zeros(4)}, {}, ValueError, "one entry for each data set.*in args"),
        ({"y": np.zeros((3, 4)), "sd": 1.0}, {}, ValueError, r"data\['sd'\] must have a first axis"),
        ([], {}, ValueError, "at least one data set"),
        ([np.zeros(3), {"y": np.zeros(3)}], {}, ValueError, "structure of the first.*number 1"),
        ([np.zeros(3), np.zeros((3, 1))], {}, ValueError, "same number of axes"),
        (np.ma.masked_equal(np.eye(3), 1), {}, ValueError, "masked"),
        (np.eye(3), {"keep": "mean"}, TypeError, "keep must be a function"),
        (np.eye(3), {"callback": print}, TypeError, "callback is not an option"),
        (np.eye(3), {"batch_size": 0}, ValueError, "batch_size must be at least 1"),
        (np.eye(3), {"ess": 10}, TypeError, "unexpected keyword argument 'ess'"),
        (np.eye(3), {"checkpoint": 3}, TypeError, "path of a folder"),
        (np.eye(3), {"bounds": (1, 2)}, ValueError, "position must lie within bounds"),
        (np.eye(3), {"scale": np.ones(5)}, ValueError, "scale must be a number or have position's shape"),
        (np.eye(3), {"args": (1.0,)}, TypeError, "positional argument"),
        (np.broadcast_to(0.0, (10**7, 1)), {"target_ess": 1e6}, ValueError, "GiB.*Pass keep="),
    ],
)
def test_bad_input_names_its_cause(data, options, error, words):
    with pytest.raises(error, match=words):
        mpmc.sample_many(0, normal, np.zeros(2), data, **OPTIONS | options)


def test_it_is_refused_under_a_trace():
    with pytest.raises(TypeError, match=r"use jax\.vmap of sample"):
        jax.jit(lambda data: mpmc.sample_many(0, normal, np.zeros(2), data))(np.eye(3))


def test_a_list_is_an_axis_of_data_sets_wherever_it_stands():
    listed = line_data([3, 5, 3])
    by_column = {name: [datum[name].tolist() for datum in listed] for name in ("t", "y")}
    for given in (listed, by_column, [pd.DataFrame(datum) for datum in listed]):
        data = Data.of(given)
        assert [members.tolist() for members in data.by_shape] == [[0, 2], [1]]
        jax.tree.map(np.testing.assert_array_equal, data[1], listed[1])


def test_large_integers_do_not_wrap_round_in_single_precision():
    with jax.enable_x64(False):
        data = Data.of(np.array([[2**40], [3]]))
        assert data.stacked(np.arange(2), data.shapes(0)).tolist() == [[2.0**40], [3.0]]


def takes_three(x):
    np.ones(3) @ x


@pytest.mark.parametrize("count", [3, 5])
def test_an_option_differs_by_data_set_if_it_has_an_axis_too_many(count):
    table = np.arange(3.0 * count).reshape(count, 3)
    own = Varying.of_region(count, takes_three, table, np.ones(3), (np.zeros(3), table + 1), None)[1]
    np.testing.assert_array_equal(own["position"], table[1])
    np.testing.assert_array_equal(own["scale"], np.ones(3))
    np.testing.assert_array_equal(own["bounds"], [np.zeros(3), table[1] + 1])
    assert not Varying.of_region(count, takes_three, np.zeros(3), 2.0, [(0, 1)] * 3, None).stacks


def test_a_scalar_parameter_can_differ_by_data_set():
    position = {"a": np.arange(4.0), "b": np.ones((4, 2)), "c": 7.0}
    own = Varying.of_region(4, lambda x: float(x["a"]), position, 1.0, None, None)[2]["position"]
    assert own["a"] == 2 and own["b"].shape == (2,) and own["c"] == 7


def test_lengths_are_parted_only_where_that_saves_a_compilation():
    sizes = np.array([10, 20, 30, 1000, 1100])
    assert len(groups._buckets(np.full(5, 10), sizes)) == 1
    assert [kinds.tolist() for kinds in groups._buckets(np.full(5, 1000), sizes)] == [[0, 1, 2], [3, 4]]
    assert len(groups._buckets(np.full(1000, 10**5), np.arange(1000))) == groups.MOST_GROUPS


def test_folded_rows_are_properly_weighted():
    """Against the closed forms of an exponential tilt of a normal."""
    x = np.random.default_rng(0).normal(size=95_000)
    rows, log_weights = _folded_to(10_000, x, 1.5 * x, np.array([1, 2], np.uint32))
    weights = np.exp(log_weights - 1.5**2 / 2)
    for terms, expected in ((weights, 1), (weights * rows, 1.5), (weights * (rows > 3), stats.norm.sf(1.5))):
        assert abs(terms.mean() - expected) < LIMIT * terms.std() / math.sqrt(len(terms))


def test_packing_keeps_every_leaf_and_unpacks_as_views():
    tree = {
        "a": np.arange(24.0).reshape(2, 3, 4),
        "b": np.array([True, False]),
        "c": np.ones((2, 2000)),
        "d": np.eye(2),
    }
    packed = Packed.of(tree, stacked=True)
    assert len(packed.buffers) == 3
    jax.tree.map(np.testing.assert_array_equal, packed.unpacked(), tree)
    packed.unpacked()["a"][1] = 0
    assert not packed.unpacked()["a"][1].any()


def test_a_black_box_is_fitted_on_the_host_and_a_bad_start_stops_no_other(tmp_path):
    calls = []

    def in_numpy(beta, datum, prior_sd):
        calls.append(None)
        fit = stats.norm.logpdf(datum["y"], beta[:, :1] + beta[:, 1:] * datum["t"])
        return stats.norm.logpdf(beta, 0, prior_sd).sum(1) + fit.sum(1)

    data = line_data([4, 9, 6])
    starts = np.array([[np.nan, 0], [0, 0], [1, 1]])
    box = mpmc.blackbox(in_numpy, vectorized=True)
    for _ in range(2):
        calls.clear()
        with pytest.warns(mpmc.UnreliableResultWarning, match="Not fitted: 0. Of number 0: position must be finite"):
            results = mpmc.sample_many(0, box, starts, data, args=(2.0,), checkpoint=tmp_path, **OPTIONS)
        assert results.status[0] == mpmc.Status.ZERO_DENSITY
        assert_right(results[1:], *line_answers(data[1:]))
    assert len(calls) <= 2  # to see that the function is the same


def bell(x, centre):
    return -((x - centre) ** 2) / 2


def fit_bells(checkpoint):
    box = mpmc.blackbox(bell, vectorized=True)
    return mpmc.sample_many(7, box, 0.0, np.array([1.0, -2.0]), target_ess=200, checkpoint=checkpoint, progress=False)


def test_a_stored_checkpoint_of_format_version_3_resumes(tmp_path):
    """It holds the first of the two data sets."""
    folder = shutil.copytree(Path(__file__).parents[1] / "data" / "catalogue_v3", tmp_path / "job")
    stored = mpmc.load(folder / "chunk-000000000.npz")
    results = fit_bells(folder)
    jax.tree.map(np.testing.assert_array_equal, results[:1], stored)
    assert_right(results, math.log(2 * math.pi) / 2, np.array([1.0, -2.0]))


def test_a_budget_too_small_for_batches_is_kept():
    data = line_data([5, 5])
    with pytest.warns(UserWarning, match="one at a time.*max_evaluations"):
        results = mpmc.sample_many(0, line, np.zeros(2), data, args=(2.0,), max_evaluations=6000, **OPTIONS)
    assert np.all(results.num_evaluations <= 6000)
    assert_right(results, *line_answers(data))


def test_a_function_that_cannot_be_padded_is_still_fitted():
    def by_spectrum(x, y):
        return -((x - jnp.fft.fft(y)[0].real / len(y)) ** 2) / 2

    data = [np.arange(3.0), np.arange(6.0)]
    with pytest.warns(UserWarning, match="cannot be padded"):
        results = mpmc.sample_many(0, by_spectrum, 0.0, data, **OPTIONS)
    assert_right(results, math.log(2 * math.pi) / 2, np.array([1, 2.5]))


def test_a_circle_gets_circular_figures_in_a_stack():
    def angle(x, centre):
        return 4 * np.cos(x - centre)

    box = mpmc.blackbox(angle, vectorized=True)
    results = mpmc.sample_many(0, box, 3.0, np.array([0.1, 6.2]), bounds=(0, 2 * np.pi), periodic=True, **OPTIONS)
    table = results.summary()
    for member in range(2):
        own = results[member].summary()
        for statistic in ("mean", "sd", "q5", "q95"):
            assert table[f"x {statistic}"][member] == pytest.approx(own[statistic][0])
