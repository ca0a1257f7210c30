"""The draws of several rounds as one weighted sample, and EM on it."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from .._base.arrays import Flag, Points, Scalar, Vector, namespace
from .._base.capacity import compressed, ranks
from .._base.noise import Noise, Seed
from .._mixtures.em import UpdateRule, Weighted, tilted
from .._proposals.base import pooled_log_prob
from .._weights.estimates import normalised, tempering_exponent
from .._weights.status import CLIFF
from .._weights.tally import Tally
from .state import Round

POOL_ROUNDS = 5  # that EM sees at once: a single round has too few draws in the tails
TEMPERING = 0.1  # the ESS, as a share of the draws, below which the weights are flattened for EM
TILT = 0.7  # from KL towards the weights' variance, which cares more for the tails
THINNING = 0.2  # of a typical weight: EM sees only a sample of the draws that are lighter
EM_PASSES = 3  # over each pool: they cost no evaluations
SHRINKAGE = 3  # draws for each dimension that a component's old shape counts as, so that few draws cannot collapse it


class Pooled(NamedTuple):
    u: Points
    log_target: Vector
    log_weights: Vector
    tilted: Vector  # the same, with more for what the latest proposal undersamples
    log_evidence: Scalar  # which has been taken off all three
    exponent: Scalar = 1.0  # to which the weights have been tempered

    @classmethod
    def of(cls, rounds: Sequence[Round]) -> Self:
        """Each draw weighed against the mixture of all the rounds' proposals (Cornuet, Marin, Mira and Robert 2012)."""
        xp = namespace(rounds[-1].u)
        u = xp.concatenate([one.u for one in rounds])
        log_target = xp.concatenate([one.log_target for one in rounds])
        alive = xp.isfinite(log_target) & (log_target >= log_target.max() - CLIFF)
        u = xp.where(alive[:, None], u, u[log_target.argmax()][None])
        u, log_target = compressed((u, xp.where(alive, log_target, -np.inf)), alive)

        counts = xp.stack([one.count for one in rounds])
        shares = (counts / counts.sum()).astype(u.dtype)
        log_q, latest = pooled_log_prob([one.proposal.marginal for one in rounds], shares, u)
        log_weights = xp.where(xp.isfinite(log_q), log_target - log_q, -np.inf)
        log_evidence = Tally.of(log_weights).log_evidence(counts.sum())
        log_weights, log_target = log_weights - log_evidence, log_target - log_evidence
        return cls(u, log_target, log_weights, tilted(log_weights, log_target - latest, TILT), log_evidence)

    @property
    def weights(self) -> Vector:
        return normalised(self.tilted)

    def thinned(self, seed: Seed, share: float | None = None, most: float = math.inf) -> Self:
        """Tempered to an ESS of this share of the draws. Light ones are left out at random, and the rest stand in."""
        xp = namespace(self.u)
        exponent = tempering_exponent(self.tilted, TEMPERING if share is None else share)
        weights = normalised(exponent * self.tilted)
        chance = xp.minimum(weights * xp.minimum(1 / (THINNING * xp.sum(weights**2)), most), 1)
        kept = Noise(seed, ranks(xp.isfinite(self.log_target)), weights.dtype).uniform(1)[:, 0] < chance

        def standing_in(log_weights: Vector) -> Vector:
            return xp.where(kept, exponent * log_weights - xp.log(chance), -np.inf)

        rows = compressed((self.u, self.log_target, standing_in(self.log_weights), standing_in(self.tilted)), kept)
        return type(self)(*rows, self.log_evidence, exponent)

    def for_em(self) -> tuple[Weighted, UpdateRule]:
        rule = update_rule(self.u.shape[1], self.u.dtype, self.exponent * TILT)
        return Weighted(self.u, self.log_weights, None, self.log_target), rule


def pushed(pool: tuple[Round, ...], latest: Round, size: int | None = None) -> tuple[Round, ...]:
    return (*pool, latest)[-(size or POOL_ROUNDS) :]


def has_weight(rounds: Sequence[Round]) -> Flag:
    xp = namespace(rounds[-1].u)
    return xp.stack([xp.isfinite(one.log_target).any() for one in rounds]).any()


def update_rule(p: int, dtype: np.dtype, tilt: Scalar | None = None) -> UpdateRule:
    shrinkage = np.array(SHRINKAGE * p + 5.0, dtype)
    return UpdateRule(adapt_nu=True, shrinkage=shrinkage, full_nu_step=True, passes=EM_PASSES, tilt=tilt)
