"""The cheapest rule that is good enough for each group: nodes are doubled until repeats of some shape agree."""

import enum
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._base.capacity import take_rows
from .._base.factors import triangular
from .adapt import adapted
from .affine import Affine
from .chunk import Chunk, Groups
from .nodes import log_sum_exp
from .rules import BLOCK, Rules, heaviest_shape, replaced, shapes_for
from .search import Modes, find_modes, trust_in
from .survey import Survey, survey_size
from .tails import diverges

_SEVERAL = 3  # modes. Two are usually a symmetry
_DEFENCE = 0.3  # the α of the component that spans them
_TRIALS = 4  # repeats of each shape, to choose among them
_CONFIRMATIONS = 8  # fresh ones of the winner, which its luck does not flatter
_MIXED_AT = (256, 2048)  # nodes, at which a group that still falls short is offered an adapted mixture
_MOST_COMPONENTS = 8
_NODES_PER_COMPONENT = 64
_ADVANTAGE = 2.5  # by which a mixture must cut the error, since its nodes cost more
_AMPLE = 0.03  # of the tolerance
_ROUNDING = 4  # spacings of floating point at a log integral, below which no error can be pressed


class Fault(enum.IntEnum):
    NONE = 0
    NO_SUPPORT = 1
    DIVERGES = 2


class Fitted(NamedTuple):
    rules: Rules
    log_integral: Float[np.ndarray, "groups"]  # from all the confirmations. NaN where there is a fault
    standard_error: Float[np.ndarray, "groups"]  # of that
    error: Float[np.ndarray, "groups"]  # of one use of the rule
    lost: Float[np.ndarray, "groups"]  # the share of the mass that is too near a bound for any rule
    faults: Int[np.ndarray, "groups"]


def fit(
    chunk: Chunk,
    centre: Float[np.ndarray, "groups p"],
    width: Float[np.ndarray, "groups p"],
    tolerance: float,
    max_nodes: int,
) -> Fitted:
    """The tolerance is for each group."""
    modes = find_modes(chunk, centre, width)
    faults = np.where(modes.count > 0, Fault.NONE, Fault.NO_SUPPORT)
    faults[diverges(chunk, np.arange(len(centre)), take_rows(modes.frames, (slice(None), 0)))] = Fault.DIVERGES
    log_integral, standard_error, error, lost = np.full((4, len(centre)), np.nan)
    fitted = Fitted(_at_modes(modes, trust_in(chunk, modes)), log_integral, standard_error, error, lost, faults)
    groups = np.flatnonzero(faults == Fault.NONE)
    if len(groups):
        fitted = _refined(chunk, groups, fitted, tolerance, max_nodes)
    is_lost = (faults == Fault.NONE) & ~np.isfinite(fitted.log_integral)
    faults[is_lost] = np.where(fitted.log_integral[is_lost] == np.inf, Fault.DIVERGES, Fault.NO_SUPPORT)
    fitted.log_integral[is_lost] = np.nan
    return fitted


def _at_modes(modes: Modes, trust: Float[np.ndarray, "groups K"]) -> Rules:
    """A component at each. Among several, one more spans them all, for any that the search missed (Hesterberg 1995)."""
    count, places = modes.log_masses.shape
    alpha = np.exp(modes.log_masses - log_sum_exp(modes.log_masses, 1)[:, None])
    alpha = np.where(np.isfinite(alpha), alpha, np.arange(places) == 0)
    owners = np.where(alpha > 0, np.arange(places), 0)
    nodes = np.full(count, BLOCK)
    frames = take_rows(modes.frames, (np.arange(count)[:, None], owners))
    rules = Rules(frames, trust, frames, owners, alpha, heaviest_shape(nodes, 1), nodes)
    rows = np.flatnonzero(modes.count >= _SEVERAL)
    if not len(rows):
        return rules

    rules = rules.with_places(places + 1)
    place = rows, modes.count[rows]
    spanning = _spanning(take_rows(frames, rows), alpha[rows])
    for leaves in zip(rules.modes, rules.components, spanning, strict=True):
        leaves[0][place] = leaves[1][place] = leaves[2]
    rules.trust[place] = 0
    rules.owners[place] = modes.count[rows]
    rules.alpha[place] = _DEFENCE
    return rules


def _spanning(frames: Affine, alpha: Float[np.ndarray, "g K"]) -> Affine:
    """The Gaussian with the moments of some modes, under flattened weights."""
    shares = alpha**0.25 / np.sum(alpha**0.25, 1, keepdims=True)
    centre = np.sum(shares[..., None] * frames.centre, 1)
    roots = np.concatenate([frames.axes, (frames.centre - centre[:, None])[..., None]], 3)
    roots = np.sqrt(shares)[..., None, None] * roots
    return Affine.of(centre, triangular(roots.swapaxes(1, 2).reshape(*centre.shape, -1)))


def _refined(chunk: Chunk, groups: Groups, fitted: Fitted, tolerance: float, max_nodes: int) -> Fitted:
    rules = take_rows(fitted.rules, groups)
    p = rules.modes.dim
    survey = Survey.of(chunk, groups, rules, survey_size(p) * rules.count)
    fitted.lost[groups] = survey.lost_at_bounds(chunk, groups)
    nodes = BLOCK
    while len(groups):
        is_last = 2 * nodes > max_nodes
        rules = rules._replace(nodes=np.full(len(groups), nodes))
        rules, errors, values = _best_shape(chunk, groups, rules, survey, tolerance)
        allowed = np.fmax(tolerance, _ROUNDING * np.finfo(chunk.dtype).eps * np.abs(values))
        short = np.flatnonzero(errors > allowed)
        if nodes in _MIXED_AT and len(short):
            most = min(nodes // _NODES_PER_COMPONENT, _MOST_COMPONENTS)
            size = max(survey_size(p), 2 * nodes)
            mixed, fresh = adapted(chunk, groups[short], take_rows(rules, short), most, size)
            survey = survey.replaced(short, fresh)
            errors[short] = np.fmax(errors[short], fresh.unseen(take_rows(rules, short), chunk.num_groups))
            mixed, their_errors, _ = _best_shape(chunk, groups[short], mixed, fresh, tolerance)
            wins = _ADVANTAGE * their_errors < errors[short]
            rules = replaced(rules, short[wins], take_rows(mixed, wins))
            errors[short[wins]] = their_errors[wins]

        hopeful = np.flatnonzero((errors <= allowed) | is_last)
        is_done = np.zeros(len(groups), bool)
        if len(hopeful):
            fitted = _confirmed(chunk, groups[hopeful], *take_rows((rules, survey), hopeful), fitted)
            is_done[hopeful] = (fitted.error[groups[hopeful]] <= allowed[hopeful]) | is_last
        groups, rules, survey = take_rows((groups, rules, survey), ~is_done)
        nodes *= 2
    return fitted


def _best_shape(
    chunk: Chunk, groups: Groups, rules: Rules, survey: Survey, tolerance: float
) -> tuple[Rules, Float[np.ndarray, "groups"], Float[np.ndarray, "groups"]]:
    """Also its error, and a rough log integral."""
    shapes = shapes_for(np.maximum(rules.nodes / rules.count, BLOCK), rules.modes.dim)
    errors = []
    for shape in shapes:
        candidate = rules._replace(shape=shape)
        estimates = chunk.log_integrals(groups, candidate, _TRIALS)
        errors.append(np.hypot(estimates.std(0, ddof=1), survey.unseen(candidate, chunk.num_groups)))
    table = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
    # Of those that are amply good, the widest will last longest as the parameters change.
    best = len(shapes) - 1 - np.maximum(table, _AMPLE * tolerance)[::-1].argmin(0)
    shape = jax.tree.map(lambda *options: np.choose(best, options), *shapes)
    return rules._replace(shape=shape), np.choose(best, table), np.nan_to_num(estimates[0], posinf=0, neginf=0)


def _confirmed(chunk: Chunk, groups: Groups, rules: Rules, survey: Survey, fitted: Fitted) -> Fitted:
    estimates = chunk.log_integrals(groups, rules, _CONFIRMATIONS)
    spread = np.nan_to_num(estimates.std(0, ddof=1), nan=np.inf, posinf=np.inf)
    unseen = survey.unseen(rules, chunk.num_groups)
    fitted.log_integral[groups] = log_sum_exp(estimates, 0) - np.log(_CONFIRMATIONS)
    fitted.error[groups] = np.hypot(spread, unseen)
    fitted.standard_error[groups] = np.hypot(spread / np.sqrt(_CONFIRMATIONS), unseen)
    return fitted._replace(rules=replaced(fitted.rules, groups, rules))
