"""Results as GetDist's weighted samples."""

import re
from typing import Any

import jax
import numpy as np

from .._base.optional import require
from .arviz import verdict_of
from .summary import host_weights, named_columns


def getdist_samples(result: Any) -> Any:
    getdist = require("getdist", "getdist", "to_getdist")
    alive, weights = host_weights(result.log_weights, "export")
    titles, columns = zip(*named_columns(result.samples, result.aux), strict=True)
    space = jax.device_get(result._sources[0].space)
    names = _names(titles)
    bounds = space.bounds
    ranges: dict[str, list] = {}
    if bounds is not None:
        places = space.free or range(space.layout.size)
        for place, *ends, wraps in zip(places, bounds.lower, bounds.upper, bounds.periodic, strict=True):
            ranges[names[place]] = [float(end) if np.isfinite(end) else None for end in ends]
            if wraps:
                ranges[names[place]].append(True)
    samples = getdist.MCSamples(
        samples=np.column_stack(columns)[alive].astype(float),
        weights=weights * len(weights),
        loglikes=-np.asarray(result.log_density, float)[alive],
        names=[name + "*" * (place >= space.layout.size) for place, name in enumerate(names)],  # a star marks aux
        labels=list(map(_latex, titles)),
        ranges=ranges,
        sampler="uncorrelated",
        label=None if result.reliable else "UNRELIABLE",
    )
    samples.properties.params.update(verdict_of(result))
    return samples


def _names(titles: tuple[str, ...]) -> list[str]:
    """GetDist reads spaces, stars and question marks in a name as syntax."""
    names: list[str] = []
    for title in titles:
        name = re.sub(r"[\s*?]", "_", title.replace(", ", ","))
        while name in names:
            name += "_"
        names.append(name)
    return names


def _latex(title: str) -> str:
    """GetDist typesets labels as mathematics."""
    name, index = re.fullmatch(r"(.*?)(?:\[([\d, ]+)\])?", title, re.DOTALL).groups()  # type: ignore[union-attr]
    name = re.sub(r"[\s\\^~$#%&{}!]", "_", name).replace("_", r"\_")
    return (name if len(name) == 1 else rf"\mathrm{{{name}}}") + (f"_{{{index}}}" if index else "")
