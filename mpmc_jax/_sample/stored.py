"""A checkpoint's progress as plain dicts, laid out in docs/files.md, and the same from a file of format version 1."""

import types
from typing import Any

import numpy as np

from .._base.arrays import Points, Vector, rounded
from .._base.tiles import concatenate
from .._mixtures.defensive import DefensiveMixture
from .._mixtures.reshape import student_t, take
from .._results.schema import stored_as
from .._targets.faults import Faults
from .._targets.modes import Modes
from .._wide.bridge import Guide, Marginal, Path
from .._wide.conditional import Frame
from .._wide.sparse import Pattern
from .check import Check
from .decisions import LANES, Score
from .engine import Engine
from .find import Search
from .fit import Fit, defended
from .region import Region
from .round import Round
from .schedule import Work
from .start import Start

# The name of a part in a file -> (class, {key in the file: attribute}). Only the classes' side may ever change.
_PARTS: dict[str, tuple[Any, dict[str, str]]] = {
    "work": (Work, stored_as("start fit", find="search", check="checked", draw="drawn")),
    "start": (Start, stored_as("mixture warped draws cut_is_final prior surveys funnel")),
    "find": (
        Search,
        stored_as(
            "modes starts evaluations noisy regions trail", support="area", since_last="fruitless", more="wanted"
        ),
    ),
    "modes": (Modes, stored_as("points visits", log_densities="heights", chol="factors")),
    "fit": (
        Fit,
        stored_as("mixture scores mixtures dropped warp", rounds="pool", frozen="good_enough"),
    ),
    "score": (Score, stored_as("draws perplexity ess log_evidence log_evidence_se expected_log_proposal")),
    "check": (Check, stored_as("made missed probe crowded blind unseen")),
    "round": (Round, stored_as("proposal log_target log_weights aux warp seed", points="u")),
    "bridge": (Marginal, stored_as("frame guide path noise newton_cost least_log_evidence")),
    "frame": (Frame, stored_as("pattern scales slots origin width basis log_volume follows")),
    "pattern": (Pattern, stored_as("length lanes band border")),
    "guide": (Guide, stored_as("centre whitening start shift log_sd spans")),
    "path": (Path, stored_as("steps stride leg")),
}
_PART_NAMES = {cls: name for name, (cls, _) in _PARTS.items()}


def stored(engine: Engine, work: Work) -> dict[str, Any]:
    bounds = engine.region.space.bounds
    spent = {"seed": engine.seed, "streams": engine.streams, "evaluations": int(engine.budget.spent)}
    return spent | {
        "cut": bounds and bounds.cut,
        "faults": engine.faults,
        "infinite": engine.infinite,
        "witnesses": engine.witnesses,
        "bridge": _plain(engine.marginal),
        "work": _plain(work),
    }


def restored(engine: Engine, progress: dict[str, Any]) -> Work:
    """The work, with the engine put back as it was."""
    progress = _from_version_1(progress, engine.region) if "state" in progress else progress
    engine.move_to(engine.region.opened_at(progress["cut"]))
    engine.seed, engine.streams, engine.budget.spent = progress["seed"], progress["streams"], progress["evaluations"]
    engine.faults, engine.infinite, engine.witnesses = progress["faults"], progress["infinite"], progress["witnesses"]
    engine.adopt(_built(progress.get("bridge")))
    return _built(progress["work"])


def _plain(value: Any) -> Any:
    if name := _PART_NAMES.get(type(value)):
        return {"mpmc_jax": name} | {key: _plain(getattr(value, own)) for key, own in _PARTS[name][1].items()}
    return tuple(map(_plain, value)) if type(value) is tuple else value


def _built(value: Any) -> Any:
    if type(value) is dict and "mpmc_jax" in value:
        cls, attributes = _PARTS[value["mpmc_jax"]]
        return cls(**{own: _built(value[key]) for key, own in attributes.items() if key in value})
    return tuple(map(_built, value)) if type(value) is tuple else value


def _from_version_1(progress: dict[str, Any], region: Region) -> dict[str, Any]:
    """Version 1 held the fields of one state, with the name of its phase."""
    old = types.SimpleNamespace(**progress["state"])
    searching, drawing = old.phase in ("survey", "search"), old.phase in ("draw", "done")
    mixture = student_t(*old.components)
    found = take(mixture, slice(0)) if old.modes is None else student_t(*old.modes)
    heights = np.array(old.mode_log_masses) - found._log_determinant()
    modes = Modes(found.mu, heights, found.chol, np.full(len(found.mu), 2, np.int32))  # none counts as visited once
    # The search may have ended for want of budget, and a larger one should then take it up again.
    unfinished = not old.noisy and (searching or old.search_evaluations + old.batch > progress["budget"] / 10)
    counts = old.starts_used, old.starts_used - old.starts_at_last_find, old.search_evaluations, LANES * unfinished
    # It kept no position or scale, but the mixture that surveyed them shows whether they were these.
    area = region.opened_at(old.cut).mixture()
    same = all(np.allclose(getattr(area, name), getattr(old.area, name), 1e-3, 1e-3) for name in ("mu", "chol"))
    search = Search(modes, student_t(*old.area), *counts, old.noisy, ((region.position, region.scale),) * same)
    pool = tuple(_round_of_version_1(one.components, one.u, one.log_target) for one in old.pool)
    scores = tuple(Score(*step.score) for step in old.history)
    history = scores, tuple(student_t(*step.components) for step in old.history)
    fit = Fit(mixture, pool, *history, drawing or old.phase == "check", old.dropped)
    finals = [(one.u, one.log_target, one.log_weights, one.aux) for one in old.finals]
    start = Start(old.warm and student_t(*old.warm), old.given, old.cut_chosen)
    drawn = _round_of_version_1(old.components, *concatenate(finals)) if finals else None
    begun, checked = old.starts_used or not searching, Check(old.checked, old.missed) if drawing else None
    work = Work(start, search if begun else None, None if searching else fit, checked, drawn)
    faults = Faults(np.minimum(old.fault_counts, 2**31 - 1).astype(np.int32), old.fault_points)
    witnesses = old.witnesses[1:] if old.witnesses and np.array_equal(old.witnesses[0], old.cut) else None
    spent = {"seed": old.seed, "streams": old.counter, "evaluations": old.evaluations}
    return spent | {
        "cut": old.cut,
        "faults": faults,
        "infinite": np.zeros((0, mixture.dim)),
        "witnesses": witnesses,
        "work": work,
    }


def _round_of_version_1(
    components: Any, u: Points, log_target: Vector, log_weights: Any = None, aux: Any = None
) -> Round:
    """With the proposal that version 1 made of these components, whatever `sample` would make of them now."""
    size = (mixture := student_t(*components)).num_components
    proposal = defended(mixture, share=0.4 * size / (size + 8), weight=0.03, nu=3.0)
    if log_weights is None:
        log_weights = np.where(np.isfinite(log_target), log_target - DefensiveMixture(proposal).log_prob(u), -np.inf)
    return Round(proposal, *rounded((u, log_target, log_weights), float), aux)
