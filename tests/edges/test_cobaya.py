import math

import numpy as np
import pytest
from launching import launch
from scipy import special, stats

import mpmc_jax as mpmc

cobaya = pytest.importorskip("cobaya")
getdist = pytest.importorskip("getdist")
yaml = pytest.importorskip("yaml")
pytestmark = pytest.mark.slow

SAMPLER = "mpmc_jax.cobaya.MPMC"
EXACT = stats.norm(0, 1.25**0.5).logpdf(1) + math.log(special.i0(20) * (math.pi / 2) ** 0.5 / 2)


def info(**options):
    return {
        "likelihood": {"peak": "lambda a, sd, angle: -0.5 * ((a - 1) / sd) ** 2 + 20 * np.cos(angle)"},
        "prior": {"half": "lambda a: -np.log(2)"},
        "params": {
            "a": {"prior": {"dist": "norm", "loc": 0, "scale": 1}, "ref": 0.5, "latex": "a"},
            "angle": {"prior": {"min": 0, "max": 2 * math.pi}, "periodic": True},
            "sd": 0.5,
            "twice": {"derived": "lambda a: 2 * a"},
        },
        "sampler": {SAMPLER: {"target_ess": 1000, "max_evaluations": 20_000, "seed": 1} | options},
    }


def run(*arguments, **options):
    return cobaya.run(*arguments, no_mpi=True, **options)[1]


def test_from_a_dict():
    sampler = run(info())
    products = sampler.products()
    assert products["reliable"] and abs(products["logZ"] - EXACT) < 5 * products["logZstd"] < 0.15
    sample = products["sample"]
    assert abs(sample.mean()[0] - 0.8) < 5 * 0.2**0.5 / 1000**0.5
    np.testing.assert_allclose(sample["twice"], 2 * sample["a"])
    assert sampler.products(to_getdist=True)["sample"].mean("a") == pytest.approx(sample.mean()[0])


def test_from_a_file_with_output_that_getdist_opens_and_resuming(tmp_path):
    prefix, path = str(tmp_path / "chains" / "fit"), tmp_path / "model.yaml"
    path.write_text(yaml.dump(info(max_evaluations=3000, target_ess=100_000) | {"output": prefix}))
    with pytest.warns(mpmc.UnreliableResultWarning), pytest.warns(UserWarning, match="cannot be reached"):
        assert not run(str(path)).products()["reliable"]
    assert getdist.loadMCSamples(prefix, no_cache=True).label == "UNRELIABLE"
    with pytest.raises(cobaya.LoggedError, match="resum"):
        run(str(path))

    path.write_text(yaml.dump(info() | {"output": prefix}))
    products = run(str(path), resume=True).products()
    assert products["reliable"] and abs(products["logZ"] - EXACT) < 5 * products["logZstd"]
    opened = getdist.loadMCSamples(prefix, no_cache=True)
    assert opened.label != "UNRELIABLE" and opened.sampler == "nested"
    assert opened.mean("twice") == pytest.approx(2 * products["sample"].mean()[0])
    assert yaml.safe_load((tmp_path / "chains" / "fit.logZ").read_text())["logZ"] == products["logZ"]
    assert run(str(path), resume=True).products()["logZ"] == products["logZ"]
    assert run(str(path), force=True).products()["logZ"] != products["logZ"]


def test_under_mpi_the_ranks_share_the_points(tmp_path):
    (tmp_path / "model.yaml").write_text(yaml.dump(info() | {"output": "fit"}))
    done = launch("-m", "cobaya", "run", "model.yaml", ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    found = yaml.safe_load((tmp_path / "fit.logZ").read_text())
    assert found["reliable"] and abs(found["logZ"] - EXACT) < 5 * found["logZstd"]
