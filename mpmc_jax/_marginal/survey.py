"""A heavy-tailed sample of each group's posterior. It shows what a lighter rule would miss, and EM is fitted to it."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from .._base.capacity import take_rows
from .chunk import Chunk, Groups
from .nodes import log_sum_exp
from .rules import BLOCK, Rules, heaviest_shape

_BEYOND = 3.0  # as for a density that goes as x^(a − 1) with a = 0.1. With a larger a, less is lost
_OUTLIER = 4.0  # times the posterior's typical weight


def survey_size(p: int) -> int:
    return min(64 * p**2, 4096)


class Survey(NamedTuple):
    u: Float[np.ndarray, "groups p n"]
    log_posterior: Float[np.ndarray, "groups n"]  # normalised
    weights: Float[np.ndarray, "groups n"]  # likewise

    @classmethod
    def of(cls, chunk: Chunk, groups: Groups, rules: Rules, size: int | Int[np.ndarray, "groups"]) -> Self:
        nodes = np.full(len(groups), size)
        shape = heaviest_shape(nodes / rules.count, rules.modes.dim)
        u, log_target, log_weights = chunk.nodes(groups, rules._replace(nodes=nodes, shape=shape))
        log_integral = log_sum_exp(log_weights, 1)[:, None]
        weights = np.nan_to_num(np.exp(log_weights - log_integral))
        return cls(np.where(weights[:, None] > 0, u, 0), log_target - log_integral, weights)

    def log_ratios(self, rules: Rules) -> Float[np.ndarray, "groups n"]:
        """Of the posterior to each group's mixture. Zero at a node of no weight."""
        log_q = np.empty(self.weights.shape)
        for count in np.unique(rules.count):
            rows = np.flatnonzero(rules.count == count)
            mixtures = take_rows(rules, rows).with_places(count).mixtures()
            log_q[rows] = log_sum_exp(mixtures.joint_log_probs(self.u[rows]), 1)
        return np.where(self.weights > 0, self.log_posterior - log_q, 0)

    def unseen(self, rules: Rules, num_groups: int) -> Float[np.ndarray, "groups"]:
        """The error that a rule's largest weights would cause, and that a few repeats of it may never show.

        If each node there adds a share j to the estimate, a mass m gets m / j of them on average, and each moves the
        log by log(1 + j). That gives a variance and a bias. Over the groups, biases add up the faster.
        """
        log_ratios = self.log_ratios(rules)
        typical = np.sum(self.weights * np.minimum(log_ratios, rules.modes.dim + 5), 1, keepdims=True)
        masses = self.weights * np.maximum(1 - _OUTLIER * np.exp(typical - log_ratios), 0)
        shares = np.exp(np.clip(log_ratios, -50, 50)) / rules.sizes.sum(1, keepdims=True)
        jumps = np.log1p(shares)
        variance = np.sum(masses / shares * jumps**2, 1)
        bias = np.sum(masses * (1 - jumps / shares), 1)
        return np.sqrt(variance + num_groups * bias**2)

    def lost_at_bounds(self, chunk: Chunk, groups: Groups) -> Float[np.ndarray, "groups"]:
        """Roughly the mass that is nearer to a bound than floating point can reach, from the mass just short of it."""
        if not chunk.joint.has_bounds:
            return np.zeros(len(groups))
        count, p, n = self.u.shape
        blocks = self.u.reshape(count, p, -1, BLOCK).swapaxes(1, 2).reshape(-1, p, BLOCK)
        is_resolved = chunk.values(np.repeat(groups, n // BLOCK), blocks)[1].reshape(count, n)
        return _BEYOND * np.sum(self.weights * ~is_resolved, 1)

    def replaced(self, rows: Int[np.ndarray, "some"], new: "Survey") -> "Survey":
        length = max(self.weights.shape[1], new.weights.shape[1])

        def merged(old: np.ndarray, values: np.ndarray) -> np.ndarray:
            longer = np.zeros((*old.shape[:-1], length))
            longer[..., : old.shape[-1]] = old
            longer[rows] = 0
            longer[rows, ..., : values.shape[-1]] = values
            return longer

        return Survey(*map(merged, self, new))
