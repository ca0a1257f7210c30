"""Adaptive importance sampling (M-PMC) in JAX: weighted draws and the evidence, with error bars."""

from ._blackbox import blackbox
from ._combine import combine
from ._compare import log_bayes_factor, reweight
from ._d_kernel import d_kernel_pmc
from ._fit import fit_mixture
from ._integrations.blackjax import independent_metropolis
from ._integrations.numpyro import sample_numpyro, to_numpyro
from ._integrations.pymc import sample_pymc
from ._kernel import MPMC
from ._laplace import laplace
from ._mixtures.base import Mixture
from ._mixtures.bernoulli import BernoulliMixture
from ._mixtures.diagonal import DiagonalGaussianMixture
from ._mixtures.elliptical import GaussianMixture, StudentTMixture
from ._reduce import reduce_mixture
from ._replicate import replicate
from ._result import Result
from ._run import run
from ._sample.driver import sample
from ._status import Status, UnreliableResultWarning
from ._storage import load, save
from ._update import update

__version__ = "0.1.0"

__all__ = [
    "MPMC",
    "BernoulliMixture",
    "DiagonalGaussianMixture",
    "GaussianMixture",
    "Mixture",
    "Result",
    "Status",
    "StudentTMixture",
    "UnreliableResultWarning",
    "blackbox",
    "combine",
    "d_kernel_pmc",
    "fit_mixture",
    "independent_metropolis",
    "laplace",
    "load",
    "log_bayes_factor",
    "reduce_mixture",
    "replicate",
    "reweight",
    "run",
    "sample",
    "sample_numpyro",
    "sample_pymc",
    "save",
    "to_numpyro",
    "update",
]
