"""Adaptive importance sampling (M-PMC) in JAX: weighted draws and the evidence, with error bars."""

from ._edges.blackjax import independent_metropolis
from ._edges.numpyro import sample_numpyro, to_numpyro
from ._edges.pymc import sample_pymc
from ._kernel.algorithm import MPMC
from ._kernel.d_kernel import d_kernel_pmc
from ._kernel.laplace import laplace
from ._kernel.replicate import replicate
from ._kernel.run import run
from ._mixtures.base import Mixture
from ._mixtures.bernoulli import BernoulliMixture
from ._mixtures.diagonal import DiagonalGaussianMixture
from ._mixtures.elliptical import GaussianMixture, StudentTMixture
from ._mixtures.em import update
from ._mixtures.fit import fit_mixture
from ._mixtures.merge import reduce_mixture
from ._results.combine import combine
from ._results.compare import log_bayes_factor, reweight
from ._results.result import Result
from ._results.storage import load, save
from ._sample.driver import sample
from ._targets.blackbox import blackbox
from ._weights.status import Status, UnreliableResultWarning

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
