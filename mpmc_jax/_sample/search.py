"""The first two phases: find points where the density is positive, then climb from them to its modes."""

import itertools
import math

import numpy as np
from jaxtyping import Float

from .._modes import basin_cost, climb_iterations, light_nu, polish_cost, slope_cost, triangular
from .._status import StopReason
from . import stages
from .components import Components
from .state import normalised
from .workspace import CAPACITIES, NEGLIGIBLE, Workspace

LANES = 32
_REGION_NU = 6.0
_SURVEY_ZOOMS = (1.0, 0.3, 0.1, 3.0, 0.03, 0.5, 10.0, 1e-2, 0.2, 1e2, 1e-3, 1e3, 1e-5, 1e5, 1e-8, 1e8)
_SURVEY_LIMIT = 200_000
_SEARCH_SHARE = 0.35  # of the budgets
_SEARCH_FLOOR = 4000  # evaluations spent on further starts even when every start finds the same mode
_PATIENCE = 96  # fruitless starts, for each mode found, before the search ends
_MAX_FAILURES = 3  # in one group of starts
_MAX_FRUITLESS = 2048
_QUEUE_LIMIT = 1024
_NOISE_TOLERANCE = 0.1


def region(work: Workspace) -> Components:
    """The area to search: `scale` around the position and, between two bounds, all of the interval."""
    problem = work.problem
    centre, width = work.unconstrained(problem.position[None])[0], problem.scale
    if problem.bounds is None:
        return Components.of(1, [centre], np.diag(width), _REGION_NU)
    lower, upper = np.asarray(problem.bounds.lower, float), np.asarray(problem.bounds.upper, float)
    both, one = np.isfinite(lower) & np.isfinite(upper), np.isfinite(lower) ^ np.isfinite(upper)
    slope = np.where(both, (upper - lower) * np.exp(-(centre**2) / 2) / math.sqrt(2 * math.pi), np.exp(centre))
    width = np.where(both, np.minimum(width / slope, 1), np.where(one, np.minimum(np.log1p(width / slope), 5), width))
    factors = [np.diag(width), np.diag(np.where(both, 1, width))]
    return Components.of(1, [centre, np.where(both, 0, centre)], factors, _REGION_NU)


def survey(work: Workspace) -> None:
    """Draw over the region, and then at other scales, until some point has a positive density."""
    state, area = work.state, region(work)
    own = [work.unconstrained(work.problem.position[None])]
    if state.warm is not None:
        own.append(state.warm.mu)
    if state.given is not None:
        own.append(_spread_out(work.unconstrained(state.given), 2 * LANES))
    seeds = np.concatenate(own)
    # Some draws sit on the seeds themselves, in case the support is no more than a speck around them.
    specks = Components.of(1, seeds[: CAPACITIES[0] - area.size], area.chol[0] * 1e-9, _REGION_NU)
    for attempt, zoom in enumerate(itertools.cycle(_SURVEY_ZOOMS)):
        zoomed = area._replace(chol=zoom * area.chol)
        if attempt:
            zoomed = zoomed.joined(specks if state.warm is None or attempt % 2 else state.warm, 0.1)
        size = state.batch if attempt or not work.skips_padding else state.batch // 4
        drawn = work.draw(zoomed, max(work.allowance(size, _SEARCH_SHARE if attempt == 0 else 1), LANES))
        found = drawn.u[np.isfinite(drawn.log_target)]
        if len(found):
            break
        if state.evaluations >= _SURVEY_LIMIT or work.allowance(LANES) < LANES:
            state.components, state.finals = zoomed, [drawn]
            state.phase, state.stop = "done", StopReason.FAILURE.value
            return
    state.starts, state.start_values = seeds, np.full(len(seeds), np.inf)
    _queue(work, drawn)
    state.components = state.area = zoomed if len(found) > LANES else zoomed._replace(mu=zoomed.mu * 0 + found[0])
    if work.calls_host and work.allowance(2 * LANES) == 2 * LANES:
        seed = work.seed()
        first, second = (work.draw(state.components, LANES, seed).log_target for _ in range(2))
        slack = _NOISE_TOLERANCE + 1e-6 * np.abs(first)
        state.noisy = bool(np.any(np.abs(first - second) > slack))
    state.phase = "search"


def _spread_out(points: Float[np.ndarray, "n p"], count: int) -> Float[np.ndarray, "count p"]:
    """Points that are far from one another, so that a mode with few draws still gets a start."""
    ranks = np.array([np.searchsorted(np.sort(column), column) / len(column) for column in points.T]).T
    spread = np.quantile(points, 0.99, 0) - np.quantile(points, 0.01, 0)
    features = np.hstack([ranks, np.tanh((points - np.median(points, 0)) / np.where(spread > 0, spread, 1))])
    chosen, distance = [0], np.full(len(points), np.inf)
    while len(chosen) < count:
        distance = np.minimum(distance, np.sum((features - features[chosen[-1]]) ** 2, 1))
        if distance.max() == 0:
            break
        chosen.append(int(distance.argmax()))
    return points[chosen]


def search(work: Workspace) -> None:
    """Climb from one group of starts, and keep the modes that are new."""
    state, p = work.state, work.problem.dim
    each = LANES * slope_cost(p, work.gradient)
    iterations = min(climb_iterations(p), work.allowance(math.inf, _SEARCH_SHARE) // (2 * each))
    if state.noisy or iterations < 2 or not _worth_searching(work):
        return _begin_adapting(work)
    before, width = state.evaluations, work.array(np.diag(region(work).chol[0]))
    starts = _next_starts(work)
    if state.starts_used and np.isnan(starts).any():  # the support is too small a part of the region to search it
        return _begin_adapting(work)
    state.starts_used += LANES
    ends, heights, calls = work.call(
        stages.climb, work.target, work.gradient, work.array(starts), width, np.int32(iterations)
    )
    state.evaluations += int(calls)
    ends, heights = np.nan_to_num(ends), np.array(heights)
    if state.modes is not None:
        heights[(state.modes.squared_distances(ends) < 1).any(0)] = -np.inf
    failures = 0
    while np.isfinite(heights).any() and failures < _MAX_FAILURES:
        rounds = (work.allowance(math.inf, _SEARCH_SHARE) - basin_cost(LANES)) // polish_cost(p, work.gradient)
        if rounds < 2:
            break
        mode, explained = work.call(
            stages.settle, work.target, work.gradient, ends, heights, width, np.int32(min(rounds, 1000))
        )
        state.evaluations += int(mode.calls)
        heights[heights.argmax()], heights[explained] = -np.inf, -np.inf
        failures += not mode.converged
        if mode.converged or state.modes is None:
            _record(work, mode.point, triangular(np.asarray(mode.axes, float), np), float(mode.log_density))
    state.search_evaluations += state.evaluations - before
    return None


def _queue(work: Workspace, drawn: stages.Round) -> None:
    state, alive = work.state, np.isfinite(drawn.log_target)
    assert state.starts is not None and state.start_values is not None
    state.starts = np.concatenate([state.starts[:_QUEUE_LIMIT], drawn.u[alive]])
    state.start_values = np.concatenate([state.start_values[:_QUEUE_LIMIT], drawn.log_target[alive]])


def _next_starts(work: Workspace) -> Float[np.ndarray, "LANES p"]:
    """Half as they were drawn, and half the points whose density the known modes explain least. NaN if they run out.

    One evaluation can show that a point lies in an unknown basin, where climbing from it would take dozens.
    """
    state = work.state
    assert state.starts is not None and state.start_values is not None
    scheduled = work.num_modes() > 1 or state.starts_used % (4 * LANES) == 0
    if state.starts_used and (scheduled or len(state.starts) < LANES):
        _queue(work, work.draw(region(work), max(work.allowance(state.batch, _SEARCH_SHARE), 1)))
    order = np.arange(len(state.starts))
    if state.modes is not None:
        heights = np.array(state.mode_log_masses) - state.modes.log_volumes()
        surprise = state.start_values - (heights[:, None] - state.modes.squared_distances(state.starts) / 2).max(0)
        order[LANES // 2 :] = LANES // 2 + np.argsort(-surprise[LANES // 2 :], kind="stable")
    starts = np.full((LANES, work.problem.dim), np.nan)
    starts[: len(order)], rest = state.starts[order[:LANES]], np.sort(order[LANES:])
    state.starts, state.start_values = state.starts[rest], state.start_values[rest]
    return starts


def _record(work: Workspace, point: np.ndarray, factor: np.ndarray, height: float) -> None:
    state = work.state
    mode = Components.of(1, [point], factor, light_nu(len(point)))
    if mode.size == 0 or not math.isfinite(height):
        return
    if state.modes is not None:
        same = np.maximum(state.modes.squared_distances(mode.mu)[:, 0], mode.squared_distances(state.modes.mu)[0]) < 1
        if same.any():
            return
    state.modes = mode if state.modes is None else state.modes.joined(mode, 1 / (state.modes.size + 1))
    state.mode_log_masses = [*state.mode_log_masses, height + float(mode.log_volumes()[0])]
    if state.mode_log_masses[-1] > max(state.mode_log_masses) + NEGLIGIBLE:
        state.starts_at_last_find = state.starts_used


def _worth_searching(work: Workspace) -> bool:
    """Keep starting while modes keep turning up. The more there are, the smaller their basins."""
    state = work.state
    count, fruitless = work.num_modes(), state.starts_used - state.starts_at_last_find
    if state.starts_used == 0 or (
        state.given is not None and state.starts_used < 3 * LANES and state.search_evaluations < 2 * _SEARCH_FLOOR
    ):
        return True
    if state.warm is not None and count <= state.warm.size:
        return False
    expected = state.search_evaluations * (1 + LANES / state.starts_used)
    if count <= 1:
        return fruitless < _MAX_FRUITLESS and expected < _SEARCH_FLOOR
    patient = fruitless < _PATIENCE * count or expected < 5 * _SEARCH_FLOOR
    return patient and fruitless < _MAX_FRUITLESS and count < CAPACITIES[-1]


def _begin_adapting(work: Workspace) -> None:
    state = work.state
    state.phase, state.stretch_start, state.starts, state.start_values = "adapt", len(state.history), None, None
    if state.modes is None:
        state.components = state.warm or state.components
        state.phase = "adapt" if state.warm else "widen"
        return
    # Laplace's masses are rough, so every mode that might matter gets enough draws to be measured.
    masses = np.array(state.mode_log_masses)
    best = np.argsort(-masses)[: min(np.sum(masses > masses.max() + 2 * NEGLIGIBLE), CAPACITIES[-1])]
    tempered = normalised(masses[best] / 4)
    state.components = state.modes.take(best)._replace(alpha=0.8 * normalised(masses[best]) + 0.2 * tempered)
    if state.warm is not None:
        new = state.warm.squared_distances(state.components.mu).min(0) > 4 * (work.problem.dim + 4)
        share = min(state.components.alpha[new].sum(), 0.9)
        state.components = state.warm.joined(state.components.take(new), share) if new.any() else state.warm
