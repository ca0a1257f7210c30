"""What a run reports and carries, beside its draws."""

from typing import Self

import equinox as eqx
from jaxtyping import Array, Float, Int, PyTree

from .._base.arrays import map_arrays, namespace
from .._mixtures.base import Mixture
from .._mixtures.proposal import Proposal
from .._targets.space import Space
from .._weights.tally import Tally


class State(eqx.Module):
    """What is carried between steps: the current proposal, and the step count that a schedule reads."""

    mixture: Mixture
    step: Int[Array, ""]


class StepInfo(eqx.Module):
    """What one step reports about its own draws. In `Result.history` each field has a first axis of steps."""

    perplexity: Float[Array, ""]
    ess: Float[Array, ""]
    log_evidence: Float[Array, ""]
    log_evidence_se: Float[Array, ""]
    expected_log_proposal: Float[Array, ""]  # the estimate of E[log q] under the target
    mixture: Mixture  # the mixture that the draws came from
    samples: PyTree = None
    log_weights: Float[Array, "N"] | None = None


def describe(weights: Tally, n: int, mixture: Mixture) -> StepInfo:
    evidence = weights.log_evidence(n), weights.log_evidence_se(n)
    return StepInfo(weights.perplexity(n), weights.ess, *evidence, weights.expected_log_proposal, mixture)


class Source(eqx.Module):
    """Where draws came from: a stack of proposals, each one's share of the draws, and their coordinates."""

    proposals: Proposal | None  # None for draws that came from Markov kernels
    shares: Float[Array, "T"]
    space: Space

    @classmethod
    def of(cls, proposal: Proposal, space: Space) -> Self:
        stack = map_arrays(lambda leaf: leaf[None], proposal)
        return cls(stack, namespace(proposal.mixture.alpha).ones(1, proposal.dtype), space)
