"""Results as ArviZ data. Its summaries ignore weights, so the draws are resampled."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.optional import require
from .._weights.status import Status
from .summary import named_leaves


def arviz_data(result: Any, samples: PyTree, aux: PyTree, log_density: Float[Array, "n"]) -> Any:
    """One chain of resampled draws: a DataTree under ArviZ 1, and an InferenceData before it."""
    arviz = require("arviz", "arviz", "to_arviz")
    groups = {
        "posterior": _variables(named_leaves(samples, aux)),
        "sample_stats": {"lp": np.asarray(log_density)[None]},
    }
    data = arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
    for holder in (data, data.posterior, data.sample_stats):
        holder.attrs.update(_attributes(result))
    return data


def _variables(named: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """netCDF reads a slash as a group, and no variable may have a dimension's name. A name that clashes gains _."""
    dims = {f"{name.replace('/', '.')}_dim_{axis}" for name, values in named.items() for axis in range(values.ndim - 1)}
    variables: dict[str, np.ndarray] = {}
    for name, values in named.items():
        own = name.replace("/", ".")
        while own in variables or own in dims | {"chain", "draw"} or (own != name and own in named):
            own += "_"
        variables[own] = values[None]
    return variables


def _attributes(result: Any) -> dict[str, Any]:
    """Only numbers and strings, since netCDF has no booleans."""
    numbers = ("log_evidence", "log_evidence_se", "ess", "perplexity", "pareto_k")
    return {name: float(getattr(result, name)) for name in numbers} | {
        "inference_library": "mpmc_jax",
        "num_evaluations": int(result.num_evaluations),
        "reliable": int(result.reliable),
        "status": Status(int(result.status)).name,
        "message": result.message,
    }
