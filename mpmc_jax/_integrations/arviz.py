"""Results as ArviZ data. Its summaries ignore weights, so the draws are resampled."""

from typing import Any

import numpy as np

from .._compare import warn_unless_reliable
from .._inputs import as_count
from .._result import Result
from .._status import Status
from .._summary import named_leaves
from ._optional import require


def to_arviz(result: Result, key: Any, num_draws: int | None) -> Any:
    """A DataTree under ArviZ 1 and an InferenceData before it, with one chain of about `ess` draws by default."""
    arviz = require("arviz", "arviz", "to_arviz")
    # ArviZ takes every draw as independent, so more than `ess` of them would shrink its error bars falsely.
    n = max(round(float(result.ess)), 1) if num_draws is None else as_count(num_draws, "num_draws")
    samples, aux, log_density = result._resample(key, n, (result.samples, result.aux, result.log_density))
    warn_unless_reliable(result, "This result", stacklevel=3)
    groups = {
        "posterior": {_variable_name(name): values[None] for name, values in named_leaves(samples, aux).items()},
        "sample_stats": {"lp": np.asarray(log_density)[None]},
    }
    data = arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
    for holder in (data, data.posterior, data.sample_stats):
        holder.attrs.update(_attributes(result))
    return data


def _variable_name(name: str) -> str:
    """netCDF reads a slash as a group, and ArviZ has its own 'chain' and 'draw'."""
    return name.replace("/", ".") + "_" * (name in ("chain", "draw"))


def _attributes(result: Result) -> dict[str, Any]:
    """Only numbers and strings, since netCDF has no booleans."""
    numbers = ("log_evidence", "log_evidence_se", "ess", "perplexity", "pareto_k")
    return {name: float(getattr(result, name)) for name in numbers} | {
        "inference_library": "mpmc_jax",
        "num_evaluations": int(result.num_evaluations),
        "reliable": int(result.reliable),
        "status": Status(int(result.status)).name,
        "message": result.message,
    }
