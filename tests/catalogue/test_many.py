"""One compiled model, for everything that needs no other."""

import math

import jax
import numpy as np
import pytest
from catalogue_cases import ESS, LIMIT, assert_right, fit_shapes, shape_data, shape_means, shapes
from scipy import stats

import mpmc_jax as mpmc
from mpmc_jax._catalogue import batches, chunks, schedule

COUNT = 96


@pytest.fixture(scope="module")
def data():
    return shape_data(COUNT)


@pytest.fixture(scope="module")
def results(data):
    return fit_shapes(data)


@pytest.fixture
def redone(monkeypatch):
    """The evaluations that a batch had spent on each data set that went to the host."""
    spent = []
    fit = chunks.Host.fit
    monkeypatch.setattr(chunks.Host, "fit", lambda *given: spent.append(given[4]) or fit(*given))
    return spent


def rows(data, which):
    return {name: values[which].copy() for name, values in data.items()}


def test_every_data_set_gets_its_own_evidence_and_means(data, results):
    assert results.samples.shape == (COUNT, 1024, 2)
    assert_right(results, data["log_z"], shape_means(data))
    assert np.all(results.ess >= ESS)


def test_the_errors_are_calibrated(data, results):
    z = (results.log_evidence - data["log_z"]) / results.log_evidence_se
    low, high = np.sqrt(stats.chi2(COUNT).ppf([1e-5, 1 - 1e-5]) / COUNT)
    assert low < np.sqrt(np.mean(z**2)) < high
    assert abs(z.mean()) < LIMIT / math.sqrt(COUNT)


def test_a_member_is_an_ordinary_result(data, results, tmp_path):
    result = results[3]
    datum = rows(data, 3)
    assert "Result: reliable" in repr(result)
    assert result.resample(0, 10).shape == (10, 2)
    n = int(result.num_draws)
    np.testing.assert_allclose(result.log_density[:n], jax.vmap(shapes, (0, None))(result.samples[:n], datum))
    shifted = mpmc.reweight(result, lambda x: shapes(x, datum) + 1)
    assert shifted.log_evidence == pytest.approx(result.log_evidence + 1)
    pooled = mpmc.combine([result, fit_shapes(data, key=1)[3]])
    assert abs(pooled.log_evidence - datum["log_z"]) < LIMIT * pooled.log_evidence_se
    assert mpmc.sample(0, shapes, np.zeros(2), (datum,), initial=result, target_ess=ESS).reliable
    mpmc.save(tmp_path / "all.npz", results)
    jax.tree.map(np.testing.assert_array_equal, mpmc.load(tmp_path / "all.npz"), results)


def test_the_summary_has_each_members_own_figures_in_a_row(results):
    table = results.summary()
    assert table.names == list(range(COUNT))
    assert table["reliable"].all() and set(table["status"]) == {"OK"}
    np.testing.assert_array_equal(table["log_evidence"], results.log_evidence)
    for member in (0, 1, COUNT - 1):
        own = results[member].summary()
        for statistic in ("mean", "sd", "q5", "q50", "q95"):
            np.testing.assert_allclose([table[f"{name} {statistic}"][member] for name in own.names], own[statistic])
    assert f"{COUNT} rows, {COUNT} reliable" in repr(table)
    assert table.to_dict()["x[1] sd"][5] == table["x[1] sd"][5]


def test_other_data_compile_nothing_and_the_cores_change_no_number(data, results, compilations, monkeypatch):
    other = shape_data(40, seed=1)
    assert np.all(fit_shapes(other).reliable)
    monkeypatch.setattr(batches, "num_cores", lambda: 5)
    jax.tree.map(np.testing.assert_array_equal, fit_shapes(data), results)
    assert not compilations


def test_a_list_of_data_sets_is_the_same_catalogue(data, results):
    listed = fit_shapes([rows(data, member) for member in range(COUNT)])
    np.testing.assert_array_equal(listed.log_weights, results.log_weights)


def test_faulty_data_sets_are_listed_and_cost_the_others_nothing(data, redone):
    faulty = rows(data, slice(24))
    faulty["centre"][[0, 7], 0] = np.nan
    faulty["log_z"][11] = -np.inf
    with pytest.warns(mpmc.UnreliableResultWarning, match=r"3 of 24.*\nZERO_DENSITY: 0, 7, 11\. Of number 0: .*NaN"):
        results = fit_shapes(faulty)
    assert len(redone) == 1  # only a search can show that there is no support
    assert results.num_nan[7] > 0 and results.num_evaluations[7] < 10_000
    sound = np.isfinite(results.log_evidence)
    assert np.flatnonzero(~sound).tolist() == [0, 7, 11]
    assert_right(results[sound], faulty["log_z"][sound], shape_means(faulty)[sound])
    assert np.isnan(results.summary()["x[0] q50"][7])


def test_the_host_takes_over_a_thin_ridge(data, redone):
    hard = rows(data, slice(8))
    hard["bend"][2], hard["thickness"][2] = 2.0, 0.01
    results = fit_shapes(hard)
    assert len(redone) == 1 and results.num_evaluations[2] > redone[0]
    assert_right(results, hard["log_z"], shape_means(hard))
    result = results[2]
    assert result.num_draws == 1024 and ESS / 2 < result.ess <= 1024
    assert np.logaddexp.reduce(result.log_weights) - math.log(1024) == pytest.approx(result.log_evidence)
    np.testing.assert_allclose(result.log_density, jax.vmap(shapes, (0, None))(result.samples, rows(hard, 2)))


def test_no_batch_trusts_the_middle_of_a_thin_ridge_for_the_whole(data, monkeypatch):
    monkeypatch.setattr(chunks.Host, "can_afford", lambda *_: False)
    ridges = rows(data, slice(32))
    ridges["bend"][:], ridges["thickness"][:], ridges["share"][:] = 2.0, 0.01, 0
    with pytest.warns(mpmc.UnreliableResultWarning):
        results = fit_shapes(ridges)
    is_right = np.abs(results.log_evidence - ridges["log_z"]) < LIMIT * results.log_evidence_se
    assert np.all(is_right | ~results.reliable) and not is_right.all()


def test_a_mode_that_others_show_is_found_where_no_search_looks(data, monkeypatch):
    """Some have only the distant mode, and so climb to it. One that is unlike them all keeps its own."""
    distant = rows(data, slice(16))
    distant["other"][:], distant["share"][:] = [0.0, -90.0], 0.5
    distant["share"][:4] = 1.0
    distant["other"][15] = [-5.0, -5.0]
    assert_right(fit_shapes(distant), distant["log_z"], shape_means(distant))
    monkeypatch.setattr(schedule, "lessons", lambda modes: np.full((512, 2), np.nan))
    assert np.all(fit_shapes(distant).log_evidence[4:15] < distant["log_z"][4:15] - 0.6)


@pytest.mark.parametrize("convert", [lambda value: value, float], ids=["traced", "on the host"])
def test_keep_returns_only_its_values(data, results, convert):
    kept = fit_shapes(data, keep=lambda result: {"z": convert(result.log_evidence), "first": result.samples[0]})
    np.testing.assert_array_equal(kept["z"], results.log_evidence)
    np.testing.assert_array_equal(kept["first"], results.samples[:, 0])


class Killed(Exception):
    pass


@pytest.fixture
def fitted(monkeypatch):
    """The chunks that are fitted, of which there are three. A None among them kills the job at the second."""
    monkeypatch.setattr(chunks, "_CHUNK", (32, 32))
    firsts = []
    fit = chunks.InBatches._fit

    def counted(self, members):
        if firsts == [None, 0]:
            raise Killed
        firsts.append(members[0])
        return fit(self, members)

    monkeypatch.setattr(chunks.InBatches, "_fit", counted)
    return firsts


@pytest.mark.parametrize("keep", [None, lambda result: (result.log_evidence, {"ess": result.ess})], ids=["all", "keep"])
def test_a_killed_job_resumes_and_gives_the_same_numbers(data, fitted, tmp_path, keep):
    faulty = rows(data, slice(None))
    faulty["centre"][5] = np.nan
    with pytest.warns(mpmc.UnreliableResultWarning):
        unbroken = fit_shapes(faulty, keep=keep)
    fitted[:] = [None]
    with pytest.raises(Killed):
        fit_shapes(faulty, keep=keep, checkpoint=tmp_path / "job")
    for expected in ([32, 64], []):
        fitted.clear()
        with pytest.warns(mpmc.UnreliableResultWarning, match="ZERO_DENSITY: 5"):
            resumed = fit_shapes(faulty, keep=keep, checkpoint=tmp_path / "job")
        assert fitted == expected
        jax.tree.map(np.testing.assert_array_equal, resumed, unbroken)


def test_a_checkpoint_refuses_another_job(data, tmp_path):
    few = rows(data, slice(8))
    options = {"checkpoint": tmp_path, "keep": lambda result: result.log_evidence, "target_ess": ESS, "progress": False}
    fit_shapes(few, **options)
    with pytest.raises(ValueError, match="its key differs"):
        fit_shapes(few, key=1, **options)
    with pytest.raises(ValueError, match="the data"):
        fit_shapes(few | {"log_z": few["log_z"] + np.eye(8)[6]}, **options)
    with pytest.raises(ValueError, match="keep gives other values"):
        fit_shapes(few, **options | {"keep": lambda result: result.ess})
    with pytest.raises(ValueError, match="bounds are not the same"):
        fit_shapes(few, bounds=(-50, 50), **options)
    with pytest.raises(ValueError, match="the log density"):
        mpmc.sample_many(0, lambda x, datum: 1.01 * shapes(x, datum), np.zeros(2), few, **options)
    with pytest.raises(ValueError, match="must be a folder"):
        fit_shapes(few, checkpoint=next(tmp_path.iterdir()))


def test_the_progress_bar_counts_data_sets(data, capsys):
    fit_shapes(rows(data, slice(8)), progress=True)
    assert "8/8" in capsys.readouterr().err
