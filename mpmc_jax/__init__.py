"""Adaptive importance sampling (M-PMC) in JAX: weighted draws and the evidence, with error bars."""

from ._blackbox import blackbox
from ._kernel import MPMC
from ._mixtures.base import Mixture
from ._mixtures.elliptical import GaussianMixture, StudentTMixture
from ._replicate import replicate
from ._result import Result
from ._run import run
from ._status import Status, UnreliableResultWarning
from ._update import update

__version__ = "0.1.0"

__all__ = [
    "MPMC",
    "GaussianMixture",
    "Mixture",
    "Result",
    "Status",
    "StudentTMixture",
    "UnreliableResultWarning",
    "blackbox",
    "replicate",
    "run",
    "update",
]
