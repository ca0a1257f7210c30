"""One model with several kinds of variable, solved by hand, for the tests of NumPyro and PyMC."""

import math

import numpy as np
from scipy import special, stats

Y, COUNTS = np.array([2.1, 3.4, 1.7, 2.9, 2.2]), np.array([6, 1, 5])


def conjugate_model(y, counts):
    """The log evidence and the posterior means of:

    precision ~ Gamma(6, rate 3), sd = precision^-1/2, mean ~ N(3, sd² / 4) of shape (1,), y ~ N(mean, sd²);
    shares ~ Dirichlet(2, 3, 5), counts ~ Multinomial(shares); below ~ Uniform(0, precision);
    and a pair of standard normals, restricted to ascending order without renormalising.
    """
    n, concentration = len(y), np.array([2.0, 3.0, 5.0])
    log_evidence = (
        stats.multivariate_t(np.full(n, 3.0), (np.eye(n) + 1 / 4) * 3 / 6, df=12).logpdf(y)
        + stats.dirichlet_multinomial(concentration, counts.sum()).logpmf(counts)
        + math.log(1 / 2)
    )
    shape, rate = 6 + n / 2, 3 + n * y.var() / 2 + 4 * n / (4 + n) * (y.mean() - 3) ** 2 / 2
    return log_evidence, {
        "precision": shape / rate,
        "sd": math.sqrt(rate) * special.gamma(shape - 0.5) / special.gamma(shape),
        "mean": np.array([(4 * 3 + y.sum()) / (4 + n)]),
        "shares": (concentration + counts) / (concentration + counts).sum(),
        "below": shape / rate / 2,
        "pair": np.array([-1, 1]) / math.sqrt(math.pi),
    }


def assert_evidence(result, log_evidence):
    assert result.reliable, result.message
    assert abs(result.log_evidence - log_evidence) < 4 * result.log_evidence_se < 0.06


def assert_means(result, exact):
    means, errors = result.expectation()
    for name, value in exact.items():
        assert means[name].shape == np.shape(value)
        assert np.all(abs(means[name] - value) < 4 * errors[name]), name
