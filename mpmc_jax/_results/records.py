"""What a run reports and carries, beside its draws."""

from typing import Self

import equinox as eqx
import jax
from jaxtyping import Array, Float, Int, PyTree

from .._base.arrays import namespace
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
    return StepInfo(
        perplexity=weights.perplexity(n),
        ess=weights.ess,
        log_evidence=weights.log_evidence(n),
        log_evidence_se=weights.log_evidence_se(n),
        expected_log_proposal=weights.expected_log_proposal,
        mixture=mixture,
    )


class Source(eqx.Module):
    """Where draws came from: a stack of proposals, each one's share of the draws, and their coordinates."""

    proposals: Proposal | None  # None for draws that came from Markov kernels
    shares: Float[Array, "T"]
    space: Space

    @classmethod
    def of(cls, proposal: Proposal, space: Space) -> Self:
        stack = jax.tree.map(lambda leaf: leaf[None] if eqx.is_array(leaf) else leaf, proposal)
        return cls(stack, namespace(proposal.mixture.alpha).ones(1, proposal.dtype), space)
