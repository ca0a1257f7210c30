"""M-PMC for many small groups at once: rounds of weighted nodes, each followed by splits and Rao-Blackwellised EM."""

import numpy as np
from jaxtyping import Float, Int

from .._base.capacity import take_rows
from .._base.factors import cholesky
from .affine import Affine
from .chunk import Chunk, Groups
from .nodes import log_sum_exp
from .rules import Rules
from .survey import Survey

_ROUNDS = 3
_PASSES = 3  # of EM in a round
_PRIOR_DRAWS = 2.0  # for each dimension, that hold a component's shape where it was
_DRAWS_PER_PARAMETER = 4.0  # effective ones, before a split


def adapted(chunk: Chunk, groups: Groups, rules: Rules, most: int, size: int) -> tuple[Rules, Survey]:
    """With up to `most` components, or as many as there were, and a survey from them of about this size."""
    rules = rules.with_places(max(most, rules.alpha.shape[1]))
    survey = Survey.of(chunk, groups, rules, size)
    for _ in range(_ROUNDS):
        rules = _split(rules, survey.u, survey.weights, most)
        for _ in range(_PASSES):
            rules = _updated(rules, survey.u, survey.weights)
        survey = Survey.of(chunk, groups, rules, size)
    return rules, survey


def _responsibilities(rules: Rules, x: Float[np.ndarray, "g K p n"]) -> Float[np.ndarray, "g K n"]:
    """Of Gaussian components, from the nodes in each one's own coordinates."""
    joint = (np.log(rules.alpha) - rules.components.log_volume)[..., None] - np.sum(x**2, 2) / 2
    return np.nan_to_num(np.exp(joint - log_sum_exp(joint, 1)[:, None]))


def _updated(rules: Rules, u: Float[np.ndarray, "g p n"], weights: Float[np.ndarray, "g n"]) -> Rules:
    """The paper's equation (14), in whitened coordinates. A component with few nodes, as of a minor mode, stays put."""
    p = rules.modes.dim
    x = rules.components.whitened(u[:, None])
    shares = _responsibilities(rules, x) * weights[:, None]
    alpha = shares.sum(2)
    shares /= np.maximum(alpha, 1e-300)[..., None]
    effective = 1 / np.maximum(np.sum(shares**2, 2), 1e-300) * (alpha > 0)
    trust = (effective / (effective + _PRIOR_DRAWS * p))[..., None]
    mean = trust * np.sum(shares[:, :, None] * x, 3)
    x = x - mean[..., None]
    scatter = (shares[:, :, None] * x) @ x.mT
    chol = cholesky(trust[..., None] * scatter + (1 - trust[..., None]) * np.eye(p))
    is_sound = np.isfinite(chol).all((2, 3)) & (rules.alpha > 0)
    change = Affine.of(np.where(is_sound[..., None], mean, 0), np.where(is_sound[..., None, None], chol, np.eye(p)))
    alpha = np.where(rules.alpha > 0, np.fmax(alpha, 1e-12), 0)
    return rules._replace(components=rules.components.after(change), alpha=alpha)


def _split(rules: Rules, u: Float[np.ndarray, "g p n"], weights: Float[np.ndarray, "g n"], most: int) -> Rules:
    """Up to twice the components. Those with the most weight part in two, along the direction of their skewness."""
    p, count = rules.modes.dim, rules.count
    supported = 1 / np.sum(weights**2, 1) / (_DRAWS_PER_PARAMETER * (p + 1) * (p + 2) / 2)
    extra = np.clip(np.minimum(np.nan_to_num(supported).astype(int), most) - count, 0, count)
    x = rules.components.whitened(u[:, None])
    shares = _responsibilities(rules, x) * weights[:, None]
    directions = np.sum(x * (shares * np.minimum(np.sum(x**2, 2), 100 * p))[:, :, None], 3) + 1e-100
    directions /= np.linalg.norm(directions, axis=2, keepdims=True)

    parents, sides = _parents(rules.alpha, extra)
    rows = np.arange(len(count))[:, None]
    offsets = directions[rows, parents] * sides[..., None] / 2
    halves = Affine.of(offsets, cholesky(np.eye(p) - offsets[..., None] * offsets[..., None, :]))
    components, owners, alpha = take_rows((rules.components, rules.owners, rules.alpha), (rows, parents))
    alpha = np.where(np.arange(alpha.shape[1]) < (count + extra)[:, None], alpha / (1 + np.abs(sides)), 0)
    return rules._replace(components=components.after(halves), owners=owners, alpha=alpha)


def _parents(
    alpha: Float[np.ndarray, "g K"], extra: Int[np.ndarray, "g"]
) -> tuple[Int[np.ndarray, "g K"], Int[np.ndarray, "g K"]]:
    """For each place, the component that it comes from, and its side: ±1, or zero if that is not split."""
    places = np.arange(alpha.shape[1])[None]
    heaviest = np.argsort(-alpha, 1, stable=True)
    turn = places - np.sum(alpha > 0, 1, keepdims=True)
    is_new = (turn >= 0) & (turn < extra[:, None])
    is_split = np.argsort(heaviest, 1) < extra[:, None]
    parents = np.where(is_new, np.take_along_axis(heaviest, np.maximum(turn, 0), 1), np.where(turn < 0, places, 0))
    return parents, is_new.astype(int) - is_split
