"""Results as ArviZ data. Its summaries ignore weights, so the draws are resampled."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.optional import require
from .._weights.status import Status
from .records import Labels
from .summary import named_leaves


def arviz_data(result: Any, samples: PyTree, aux: PyTree, log_density: Float[Array, "n"], pointwise: dict) -> Any:
    """One chain of resampled draws: a DataTree under ArviZ 1, and an InferenceData before it."""
    arviz = require("arviz", "arviz", "to_arviz")
    labels = result._labels or Labels({}, {}, {})
    observed = {name: np.asarray(values) for name, values in labels.observed.items()}
    posterior = named_leaves(samples, aux)
    shapes = {name: values.shape[1:] for name, values in posterior.items()}
    shapes |= {name: values.shape for name, values in observed.items()}
    names = _variable_names(shapes)
    groups = {
        "posterior": {names[name]: values[None] for name, values in posterior.items()},
        "sample_stats": {"lp": np.asarray(log_density)[None]},
        "observed_data": {names[name]: values for name, values in observed.items()},
    }
    groups = {group: variables for group, variables in groups.items() if variables}
    data = _from_dict(arviz, groups, _axes(labels, names, shapes))
    if pointwise:  # apart, since it lacks the axes of an observation's own entries
        values = {names[name]: np.asarray(values)[None] for name, values in pointwise.items()}
        axes = _axes(labels, names, {name: values.shape[1:] for name, values in pointwise.items()})
        group = _from_dict(arviz, {"log_likelihood": values}, axes).log_likelihood
        if hasattr(data, "add_groups"):
            data.add_groups(log_likelihood=group)
        else:
            data["log_likelihood"] = group
    for holder in (data, data.posterior, data.sample_stats):
        holder.attrs.update(verdict_of(result))
    return data


def _from_dict(arviz: Any, groups: dict[str, dict], axes: dict[str, dict]) -> Any:
    return arviz.from_dict(**groups, **axes) if arviz.__version__.startswith("0.") else arviz.from_dict(groups, **axes)


def _variable_names(shapes: dict[str, tuple]) -> dict[str, str]:
    """netCDF reads a slash as a group, and no variable may have a dimension's name. A name that clashes gains _."""
    dims = {f"{name.replace('/', '.')}_dim_{axis}" for name, shape in shapes.items() for axis in range(len(shape))}
    names: dict[str, str] = {}
    for name in shapes:
        own = name.replace("/", ".")
        while own in names.values() or own in dims | {"chain", "draw"} or (own != name and own in shapes):
            own += "_"
        names[name] = own
    return names


def _axes(labels: Labels, names: dict[str, str], shapes: dict[str, tuple]) -> dict[str, dict]:
    """ArviZ's `dims` and `coords`. An axis stays unnamed if its name is in use with another length."""
    lengths = {dim: len(values) for dim, values in labels.coords.items()}
    dims = {}
    coords = {}
    for site in labels.dims:
        if site not in shapes:
            continue
        own: list[str] = []
        for axis, (dim, length) in enumerate(zip(labels.dims[site], shapes[site], strict=False)):
            name = f"{dim}".replace("/", ".")
            if name in {*names.values(), "chain", "draw", "lp"}:
                name += "_dim"
            if dim is None or lengths.setdefault(dim, length) != length or name in own:
                name = f"{names[site]}_dim_{axis}"
            elif dim in labels.coords:
                coords[name] = labels.coords[dim]
            own.append(name)
        dims[names[site]] = own
    return {"dims": dims, "coords": coords}


def verdict_of(result: Any) -> dict[str, Any]:
    """Only numbers and strings, since netCDF has no booleans."""
    numbers = ("log_evidence", "log_evidence_se", "ess", "perplexity", "pareto_k")
    return {name: float(getattr(result, name)) for name in numbers} | {
        "inference_library": "mpmc_jax",
        "num_evaluations": int(result.num_evaluations),
        "reliable": int(result.reliable),
        "status": Status(int(result.status)).name,
        "message": result.message,
    }
