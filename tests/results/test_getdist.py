import numpy as np
import pytest
from scipy import stats

import mpmc_jax as mpmc

getdist = pytest.importorskip("getdist")


def log_density(theta):
    value = -0.5 * np.sum(theta["beta"] ** 2, 1) - theta["noise_sd"] + 3 * np.cos(theta["angle"])
    return value, {"total": theta["beta"].sum(1)}


def sample(**options):
    position = {"angle": 0.0, "beta": np.zeros(2), "fixed": 1.0, "noise_sd": 1.0}
    bounds = {"angle": (0, 2 * np.pi), "beta": None, "fixed": (1, 1), "noise_sd": (0, None)}
    periodic = {name: name == "angle" for name in position}
    box = mpmc.blackbox(log_density, vectorized=True)
    return mpmc.sample(0, box, position, bounds=bounds, periodic=periodic, has_aux=True, **options)


@pytest.mark.slow
def test_weights_names_and_ranges_and_a_triangle_plot(tmp_path):
    from getdist import plots

    result = sample(target_ess=3000)
    samples = result.to_getdist()
    assert samples.getParamNames().list() == ["angle", "beta[0]", "beta[1]", "noise_sd", "total"]
    assert samples.getParamNames().getDerivedNames() == ["total"] and samples.sampler == "uncorrelated"
    assert (samples.getLower("noise_sd"), samples.getUpper("noise_sd")) == (0, None)
    assert samples.ranges.periodic == {"angle"}
    assert samples.mean("noise_sd") == pytest.approx(float(result.expectation()[0]["noise_sd"]))
    assert samples.weights.sum() ** 2 / np.sum(samples.weights**2) == pytest.approx(float(result.ess))
    assert samples.loglikes.min() == pytest.approx(-float(result.log_density.max()))
    plotter = plots.get_subplot_plotter()
    plotter.triangle_plot(samples, filled=True)
    plotter.export(str(tmp_path / "triangle.png"))
    assert len(plotter.subplots) == 5


def test_a_prior_gives_its_ranges():
    prior = {"a": stats.uniform(2, 3), "b": stats.expon(), "c": stats.norm()}
    box = mpmc.blackbox(lambda theta: -theta["a"], vectorized=True)
    samples = mpmc.sample_with_prior(0, box, prior, target_ess=500, max_evaluations=5000).to_getdist()
    assert [(samples.getLower(name), samples.getUpper(name)) for name in "abc"] == [(2, 5), (0, None), (None, None)]


def test_an_unreliable_result_is_labelled_even_in_its_files(tmp_path):
    with pytest.warns(mpmc.UnreliableResultWarning):
        result = sample(max_evaluations=500)
    with pytest.warns(mpmc.UnreliableResultWarning):
        result.to_getdist().saveAsText(str(tmp_path / "poor"))
    opened = getdist.loadMCSamples(str(tmp_path / "poor"), no_cache=True)
    assert opened.label == "UNRELIABLE" and opened.properties.params["reliable"] == "0"
