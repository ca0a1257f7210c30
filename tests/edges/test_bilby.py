import math
import os
import signal

import numpy as np
import pytest
from scipy import special, stats

import mpmc_jax as mpmc

bilby = pytest.importorskip("bilby")
pytestmark = pytest.mark.slow
kinds = bilby.core.prior


class Likelihood(bilby.Likelihood):
    def __init__(self):
        super().__init__()
        self.calls = 0

    def log_likelihood(self, parameters=None):
        self.calls += 1
        a, b, sd, angle = (parameters[name] for name in ("a", "b", "sd", "angle"))
        return -0.5 * (a**2 + b**2) / sd**2 - math.log(2 * math.pi * sd**2) + 20 * math.cos(angle)

    def noise_log_likelihood(self):
        return -3.0


def with_gap(parameters):
    return parameters | {"gap": parameters["a"] - parameters["b"]}


def priors():
    uniform = {"a": kinds.Uniform(-5, 5), "b": kinds.Uniform(-5, 5), "sd": 0.5, "gap": kinds.Constraint(0, 100)}
    return kinds.PriorDict(
        uniform | {"angle": kinds.Uniform(0, 2 * np.pi, boundary="periodic")}, conversion_function=with_gap
    )


EXACT = math.log(special.i0(20) / 100)  # the constraint takes half of the prior and half of the posterior


def run(folder, likelihood=None, prior=None, **options):
    options = {"target_ess": 1000, "max_evaluations": 20_000, "seed": 1} | options
    return bilby.run_sampler(
        likelihood or Likelihood(), prior or priors(), sampler="mpmc", outdir=str(folder), **options
    )


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return run(tmp_path_factory.mktemp("bilby"))


def test_constraints_periodic_boundaries_and_fixed_parameters(result):
    posterior = result.posterior
    assert abs(result.log_evidence - EXACT) < 5 * result.log_evidence_err < 0.15
    assert result.log_bayes_factor == pytest.approx(result.log_evidence + 3)
    assert (posterior.a > posterior.b).all() and (posterior.sd == 0.5).all()
    assert abs((posterior.angle < np.pi).mean() - 0.5) < 5 * 0.5 / len(posterior) ** 0.5
    assert abs(posterior.a.mean() - 0.5 / math.sqrt(math.pi)) < 5 * 0.5 / len(posterior) ** 0.5
    assert posterior.log_likelihood[0] == pytest.approx(Likelihood().log_likelihood(dict(posterior.iloc[0])) + 3)
    np.testing.assert_allclose(posterior.log_prior, -math.log(50 * 2 * np.pi), atol=5 * 0.002)
    stored = bilby.read_in_result(outdir=result.outdir, label=result.label)
    assert stored.meta_data["mpmc"] == result.meta_data["mpmc"] and stored.meta_data["mpmc"]["reliable"]


def test_a_seed_fixes_the_result_whatever_the_pool(result, tmp_path):
    likelihood = Likelihood()
    pooled = run(tmp_path, likelihood, npool=2, save="hdf5")
    assert pooled.log_evidence == result.log_evidence and pooled.posterior.equals(result.posterior)
    assert likelihood.calls < 200


def test_a_signal_ends_it_with_the_exit_code_and_it_resumes(result, tmp_path):
    with pytest.raises(SystemExit) as caught:
        run(
            tmp_path,
            callback=lambda now: now.stage == "checking" and os.kill(os.getpid(), signal.SIGTERM),
            exit_code=77,
        )
    assert caught.value.code == 77
    resumed = Likelihood()
    assert run(tmp_path, resumed).log_evidence == result.log_evidence
    afresh = Likelihood()
    run(tmp_path, afresh, resume=False)
    assert resumed.calls < afresh.calls - 1000


def test_an_unreliable_result_says_so_and_is_not_served_from_the_cache(tmp_path):
    with pytest.warns(mpmc.UnreliableResultWarning):
        poor = run(tmp_path, max_evaluations=300)
    assert not poor.meta_data["mpmc"]["reliable"] and "max_evaluations" in poor.meta_data["mpmc"]["message"]
    assert run(tmp_path).meta_data["mpmc"]["reliable"]


def test_conditional_and_joint_priors(tmp_path):
    joint = kinds.MultivariateGaussianDist(["a", "b"], mus=[0, 1], covs=[[1, 0.5], [0.5, 1]])
    angle = kinds.ConditionalUniform(
        lambda reference, c: {"minimum": c, "maximum": c + 2 * np.pi}, minimum=0, maximum=1
    )
    prior = {name: kinds.MultivariateGaussian(joint, name) for name in "ab"} | {
        "sd": 0.5,
        "c": kinds.Uniform(0, 1),
        "angle": angle,
    }
    found = run(tmp_path, prior=kinds.ConditionalPriorDict(prior), save=False)
    exact = math.log(special.i0(20)) + stats.multivariate_normal([0, 1], [[1.25, 0.5], [0.5, 1.25]]).logpdf([0, 0])
    assert abs(found.log_evidence - exact) < 5 * found.log_evidence_err < 0.2
