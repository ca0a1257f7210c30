"""Every driver sees the function as it is now, and compiles nothing for the same program."""

import jax
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import mpmc_jax as mpmc

START = mpmc.StudentTMixture([1.0], [[1.0]], [[[1.5]]], 5.0)
GLOBAL = {}


def log_joint(x, y):
    return norm.logpdf(x[0], 0, 3) + norm.logpdf(y, x[0]).sum()


def log_evidence(y):
    return stats.multivariate_normal(cov=np.eye(len(y)) + 9).logpdf(y)


def evidence_is_right(result, y):
    return abs(result.log_evidence - log_evidence(y)).max() < 4.5 * result.log_evidence_se.max()


def by_reweight(fn, y):
    wide = mpmc.run(0, lambda x: norm.logpdf(x[0], 1, 2), START, 4000, 0)
    return evidence_is_right(mpmc.reweight(wide, fn), y)


def by_kernel(fn, y):
    algorithm = mpmc.MPMC(fn, 4000)
    return evidence_is_right(algorithm.step(0, algorithm.init(START))[1], y)


DRIVERS = {
    "sample": lambda fn, y: evidence_is_right(mpmc.sample(0, fn, [0.0], target_ess=2000), y),
    "run": lambda fn, y: evidence_is_right(mpmc.run(0, fn, START, 4000, 0), y),
    "replicate": lambda fn, y: evidence_is_right(mpmc.replicate(np.arange(2), fn, START, 4000, 0), y),
    "laplace": lambda fn, y: mpmc.laplace(0, fn, [0.0]).mu[0, 0] == pytest.approx(y.sum() / (len(y) + 1 / 9), abs=1e-3),
    "reweight": by_reweight,
    "MPMC": by_kernel,
}


class Model:
    def logdensity(self, x):
        return log_joint(x, self.y)


def from_global(x):
    return log_joint(x, GLOBAL["y"])


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.slow
def test_changed_data_give_the_new_answer_and_compile_nothing(driver, compilations):
    is_right, model, y = DRIVERS[driver], Model(), np.array([0.3, 1.1, -0.4])
    model.y = y
    assert is_right(model.logdensity, y)
    assert compilations
    compilations.clear()
    model.y = y + 1.5
    assert is_right(model.logdensity, y + 1.5)
    model.y[0] = 3.0
    assert is_right(model.logdensity, model.y)
    for GLOBAL["y"] in (y, -y):
        assert is_right(from_global, GLOBAL["y"])
    assert is_right(lambda x: log_joint(x, 2 * y), 2 * y)
    assert compilations == []


def test_a_changed_number_gives_the_new_answer():
    settings = {}
    for settings["mean"] in (1.0, 5.0):
        estimate, error = mpmc.sample(0, lambda x: norm.logpdf(x, settings["mean"]), 0.0, target_ess=500).expectation()
        assert abs(estimate - settings["mean"]) < 4.5 * error


def test_one_kernel_sees_its_args_edited_in_place():
    y = np.zeros(3)
    algorithm = mpmc.MPMC(log_joint, 4000, (y,))
    for y[:] in (0.0, 2.0):
        assert evidence_is_right(algorithm.step(0, algorithm.init(START))[1], y)


@pytest.mark.slow
def test_a_gradient_through_a_custom_rule_is_that_of_the_rule_as_it_is_now():
    factor = np.ones(1)

    def log_evidence_at(shift):
        @jax.custom_jvp
        def scaled(value):
            return value

        scaled.defjvp(lambda primals, tangents: (primals[0], (factor * tangents[0]).sum()))
        return mpmc.run(0, lambda x: norm.logpdf(x[0]) + scaled(shift), START, 200, 0).log_evidence

    for factor[0] in (1.0, 3.0):
        assert jax.grad(log_evidence_at)(0.5) == pytest.approx(factor[0])
