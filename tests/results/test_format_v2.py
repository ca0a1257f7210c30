"""Results of format version 2, which every release must open and use. Never regenerate them."""

import math
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import special, stats
from wide_cases import GROUPS, exact

import mpmc_jax as mpmc

DATA = Path(__file__).parents[1] / "data" / "results_v2"
Y = np.array([[1.0, 2.0, 0.5], [-1.0, 0.0, -2.0]])


@pytest.mark.parametrize(
    ("name", "log_z"),
    [
        ("curved", 0),
        ("prior", stats.norm(0.5, 5**0.5).logpdf(2)),
        ("model", stats.multivariate_normal(cov=np.eye(3) + 4).logpdf(Y).sum()),
        ("wide", exact()[0]),
    ],
)
def test_each_is_whole_and_can_be_saved_again(name, log_z, tmp_path):
    result = mpmc.load(DATA / f"{name}.npz")
    assert result.reliable and result.stop_reason == "target_ess"
    assert result.num_draws == len(result.log_weights) and result.num_draws.dtype == np.int32
    assert abs(result.log_evidence - log_z) < 4.5 * result.log_evidence_se
    assert special.logsumexp(result.log_weights, b=1 / len(result.log_weights)) == pytest.approx(result.log_evidence)
    mpmc.save(tmp_path / "again.npz", result)
    assert jax.tree.all(jax.tree.map(np.array_equal, mpmc.load(tmp_path / "again.npz"), result))


def test_a_map_a_bound_and_a_fixed_coordinate_give_back_the_weights():
    result = mpmc.load(DATA / "curved.npz")
    x, y, rate, fixed = result.samples.T
    np.testing.assert_allclose(
        result.log_density, stats.norm.logpdf(x) + stats.norm.logpdf(y, x**2, 0.3) + stats.lognorm.logpdf(rate, 1)
    )
    assert (fixed == 7).all() and hasattr(result.proposal.inner, "bijection") and result._sources[0].quasi
    np.testing.assert_allclose(result.aux["time"], 1 / rate)
    np.testing.assert_allclose(mpmc.combine([result]).log_weights, result.log_weights, atol=1e-9)


def test_a_priors_parameters_and_ranges():
    result = mpmc.load(DATA / "prior.npz")
    assert set(result.samples) == {"angle", "mean", "offset"} and (result.samples["offset"] == 0.5).all()
    pytest.importorskip("getdist")
    assert result.to_getdist().getUpper("angle") == pytest.approx(2 * math.pi)


def test_a_models_dims_coords_and_data():
    pytest.importorskip("arviz")
    data = mpmc.load(DATA / "model.npz").to_arviz()
    assert data.posterior["mean"].dims == ("chain", "draw", "group")
    assert data.posterior["group"].values.tolist() == ["north", "south"]
    np.testing.assert_array_equal(data.observed_data["y"], Y)
    np.testing.assert_array_equal(data.observed_data["day"], np.datetime64("2020-01-01") + np.arange(3))


def test_a_wide_models_scales_and_effects():
    result = mpmc.load(DATA / "wide.npz")
    assert result._sources[0].pathwise and result.samples["effects"].shape[1] == GROUPS
    mean, error = result.expectation(lambda theta: theta["log_sd"])
    assert abs(mean - exact()[1][0]) < 4.5 * error
