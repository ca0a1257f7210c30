"""A prior as nested samplers take it: a transform from the unit cube, or a pytree of distributions.

Either gives the parameters, and the prior's log density, at coordinates in which `sample` finds all of it at one scale.
"""

import abc
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._base.arrays import Vector
from .._base.inputs import as_count, is_array_like, warn
from .._targets.blackbox import Blackbox
from .._targets.bounds import Bounds
from .._targets.layout import Layout, leaf_name
from .distributions import batched, flat_rows, is_numpyro, read_part

_NEAR_ENDS = (1e-15, 1e-12, 1 - 1e-12, 1 - 1e-15)
_SETTLED = 1e-5  # of a parameter's spread. One that moves less than this so near a face of the cube has an end there


class Prior(abc.ABC):
    region: dict[str, Any]  # the position, bounds and periodic of `sample`

    @abc.abstractmethod
    def one(self, point: PyTree) -> tuple[PyTree, Float[Array, ""]]:
        """In JAX, which may fail to trace it."""

    @abc.abstractmethod
    def many(self, points: PyTree) -> tuple[PyTree, Vector]:
        """In NumPy."""

    @abc.abstractmethod
    def log_prob(self, parameters: PyTree) -> Vector | float: ...

    @abc.abstractmethod
    def coordinates_of(self, draws: PyTree) -> PyTree: ...

    @abc.abstractmethod
    def ends(self, parameters: PyTree) -> Bounds:
        """Of each flat parameter, given some draws."""

    def out_of_reach(self, points: PyTree) -> Bool[np.ndarray, "n"]:
        """Where a quantile was too far out to compute. In the cube, `sample` sees that for itself."""
        return np.zeros(len(flat_rows(points)), bool)

    def centre(self) -> PyTree:
        points = jax.tree.map(lambda leaf: leaf[None], self.region["position"])
        return jax.tree.map(lambda leaf: leaf[0], self.many(points)[0])


def read_prior(prior: Any, dim: Any, periodic: Any) -> Prior:
    if hasattr(prior, "unit_to_dictionary"):  # nautilus's
        return _Cube(Blackbox(prior.unit_to_dictionary, vectorized=True), prior.dimensionality(), periodic)
    if type(prior).__module__.startswith("bilby."):
        raise TypeError('for bilby\'s priors, call bilby.run_sampler(likelihood, priors, sampler="mpmc")')
    if callable(prior) and not is_numpyro(prior) and not hasattr(prior, "rvs"):
        if dim is None:
            raise TypeError("a prior that is a transform from the unit cube needs dim, the cube's number of dimensions")
        return _Cube(prior, as_count(dim, "dim"), periodic)
    read = _Distributions(prior, periodic)
    if dim is not None and as_count(dim, "dim") != (size := Layout.of(read.region["position"])[0].size):
        raise ValueError(f"dim must be None, or the prior's {size} free dimensions; got {dim}")
    return read


def answers_in_jax(fn: Callable, point: PyTree, *args: Any) -> bool:
    """Whether it computes with JAX, given NumPy arrays. Only then is it shown a tracer, which it might swallow."""
    found: list[bool] = []
    try:
        jax.eval_shape(lambda: found.extend(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(fn(point, *args))))
    except Exception:
        return True  # it may need a method of JAX's arrays. If not, tracing it fails too
    return any(found)


class _Cube(Prior):
    def __init__(self, transform: Callable, dim: int, periodic: Any):
        box = transform if isinstance(transform, Blackbox) else Blackbox(transform)
        self._fn, self._vectorized, self._wraps, centre = (
            box.fn,
            box.vectorized,
            _flags(periodic, dim),
            np.full(dim, 0.5),
        )
        self.region = {"position": centre, "bounds": (0.0, 1.0), "periodic": self._wraps}
        self._compiled, self._is_box = None, box is transform
        if not self._is_box and answers_in_jax(self._fn, centre.copy()):
            try:
                self._compiled = batched(lambda u: self.one(u)[::-1], centre)
            except Exception:  # if it is at fault, it raises again when it is called in earnest
                self._compiled = None

    def one(self, point: Float[Array, "dim"]) -> tuple[PyTree, Float[Array, ""]]:
        if self._is_box:
            raise TypeError("the transform is a black box")
        return _as_arrays(self._fn(point), jnp), jnp.zeros((), point.dtype)

    def many(self, points: Float[np.ndarray, "n dim"]) -> tuple[PyTree, Vector]:
        if self._compiled:
            return self._compiled(points)[::-1]
        if self._vectorized:
            parameters = _as_arrays(self._fn(points.copy()), np)
            if any(np.shape(leaf)[:1] != (len(points),) for leaf in jax.tree.leaves(parameters)):
                raise ValueError(
                    f"a vectorized transform must return a first axis of {len(points)}, one for each point"
                )
            return parameters, np.zeros(len(points))
        return jax.tree.map(lambda *rows: np.stack(rows), *map(self._at, points)), np.zeros(len(points))

    def _at(self, point: Float[np.ndarray, "dim"]) -> PyTree:
        try:
            returned = self._fn(cube := point.copy())
            return _as_arrays(cube if returned is None else returned, np)  # MultiNest's transforms work in place
        except Exception as error:
            error.add_note(f"The prior's transform raised this at the point {point.tolist()} of the unit cube")
            raise

    def log_prob(self, parameters: PyTree) -> float:
        return 0.0

    def coordinates_of(self, draws: PyTree) -> PyTree:
        if not is_array_like(draws) or not ((np.asarray(draws) >= 0) & (np.asarray(draws) <= 1)).all():
            raise ValueError("with a transform as the prior, initial must be a result, or points of the unit cube")
        return draws

    def ends(self, parameters: PyTree) -> Bounds:
        """Found by going to each face of the cube, from two places. They must agree, and hold every draw."""
        x, dim = flat_rows(parameters), len(self._wraps)
        points = np.empty((2, len(_NEAR_ENDS), dim, dim))
        points[:] = np.random.default_rng(0).uniform(0.2, 0.8, (2, 1, 1, dim))
        points[:, :, np.arange(dim), np.arange(dim)] = np.array(_NEAR_ENDS)[:, None]
        with jax.enable_x64(True):
            reached = flat_rows(self.many(points.reshape(-1, dim))[0]).reshape(*points.shape[:3], -1).astype(float)
        moved = reached[0, 0] != reached[0, -1]  # by each coordinate of the cube
        tolerance, ends = _SETTLED * np.ptp(reached[:, 1:3], axis=(0, 1, 2)), []
        for sign in (1, -1):
            lowest = (sign * reached).min(2)
            outer, inner = lowest[:, [0, -1]].min(1), lowest[:, 1:3].min(1)
            end = np.minimum(outer.min(0), (sign * x).min(0))
            settled = (inner.max(0) - end <= tolerance) & moved.any(0)
            ends.append(sign * np.where(settled, end, -math.inf))
        wraps = (moved.sum(0) == 1) & (moved & self._wraps[:, None]).any(0) & np.isfinite(ends[1] - ends[0])
        # An angle rises all the way round, where its sine comes back.
        wraps &= abs(reached[0, 0] - reached[0, -1]).max(0) >= ends[1] - ends[0] - 2 * tolerance
        return Bounds(ends[0], ends[1], wraps, np.zeros(len(wraps)))


def _as_arrays(returned: Any, xp: Any) -> PyTree:
    """A list or tuple of numbers is one array, as nested samplers take it."""
    if type(returned) in (list, tuple) and all(
        np.ndim(item) == 0 and not isinstance(item, Mapping) for item in returned
    ):
        returned = xp.asarray(returned)
    parameters = jax.tree.map(xp.asarray, returned, is_leaf=is_array_like)
    if not (leaves := jax.tree.leaves(parameters)) or any(leaf.dtype.kind not in "fiub" for leaf in leaves):
        raise TypeError(f"the prior's transform must return an array or a pytree of numbers; got {returned!r:.80}")
    return parameters


def _flags(periodic: Any, dim: int) -> Bool[np.ndarray, "dim"]:
    """From a flag for all, a flag for each, or the numbers of those that are periodic."""
    given = np.asarray([] if periodic is None else periodic)
    if given.dtype == bool and given.shape in ((), (dim,)):
        return np.broadcast_to(given, dim).copy()
    if given.size and (given.dtype.kind not in "iu" or not ((given >= 0) & (given < dim)).all()):
        raise ValueError(
            f"periodic must list coordinates of the cube, from 0 to {dim - 1}, or be True or False for each; "
            f"got {periodic!r:.80}"
        )
    if len(np.unique(given)) < given.size:
        raise ValueError(f"periodic lists a coordinate twice: {periodic!r:.80}. Flags must be True and False")
    return np.isin(np.arange(dim), given)


class _Distributions(Prior):
    def __init__(self, prior: PyTree, periodic: Any):
        self._tree: Any
        pairs, self._tree = jax.tree.flatten_with_path(prior, is_leaf=is_numpyro)
        self._leaves = {leaf_name(path): leaf for path, leaf in pairs}
        if len(self._leaves) < len(pairs):
            raise ValueError(
                f"the prior's parameters must have different names; got {[leaf_name(p) for p, _ in pairs]}"
            )
        free = [
            name
            for name, leaf in self._leaves.items()
            if not isinstance(leaf, numbers.Real) and not is_array_like(leaf)
        ]
        if not free:
            raise ValueError(
                "prior must hold at least one distribution, since its numbers are fixed parameters; "
                f"got {prior!r:.80}. For an interval from a to b, write scipy.stats.uniform(a, b - a)"
            )
        for path, pair in jax.tree.leaves_with_path(prior, is_leaf=lambda node: is_numpyro(node) or _is_interval(node)):
            if _is_interval(pair):
                warn(
                    f"the prior of {leaf_name(path)}, {pair}, is read as two fixed numbers. For that interval, write "
                    f"scipy.stats.uniform({pair[0]}, {pair[1] - pair[0]}); to fix them with no warning, use an array"
                )
        wraps = _periodic_names(periodic, list(self._leaves), free)
        self._parts = {name: read_part(self._leaves[name], name, name in wraps) for name in free}
        self.region = {
            "position": {name: np.full(part.shape, 0.5 * part.periodic) for name, part in self._parts.items()},
            "bounds": tuple({name: end if name in wraps else None for name in free} for end in (0.0, 1.0)),
            "periodic": {name: name in wraps for name in free},
        }

    def one(self, point: dict[str, Array]) -> tuple[PyTree, Float[Array, ""]]:
        return self._assembled({name: part.one(point[name]) for name, part in self._parts.items()}, self._leaves)

    def many(self, points: dict[str, np.ndarray]) -> tuple[PyTree, Vector]:
        n = len(next(iter(points.values())))
        fixed = {
            name: np.broadcast_to(leaf, (n, *np.shape(leaf)))
            for name, leaf in self._leaves.items()
            if name not in points
        }
        return self._assembled({name: part.many(points[name]) for name, part in self._parts.items()}, fixed)

    def out_of_reach(self, points: dict[str, np.ndarray]) -> Bool[np.ndarray, "n"]:
        return flat_rows([abs(points[name]) > part.reach for name, part in self._parts.items()]).max(1)

    def _assembled(self, free: dict[str, tuple], fixed: dict[str, Any]) -> tuple[PyTree, Any]:
        leaves = [free[name][0] if name in free else fixed[name] for name in self._leaves]
        return self._tree.unflatten(leaves), sum(log_density for _, log_density in free.values())

    def log_prob(self, parameters: PyTree) -> Vector:
        named = dict(zip(self._leaves, self._tree.flatten_up_to(parameters), strict=True))
        return sum(part.log_prob(named[name]) for name, part in self._parts.items())

    def coordinates_of(self, draws: PyTree) -> PyTree:
        named = {leaf_name(path): leaf for path, leaf in jax.tree.leaves_with_path(draws, is_leaf=is_array_like)}
        if missing := [name for name in self._parts if name not in named]:
            raise ValueError(
                f"initial must have draws of every free parameter; got {list(named)}, without {missing[0]!r}"
            )
        centre = dict(zip(self._leaves, jax.tree.leaves(self.centre()), strict=True))
        layout = Layout.of({name: centre[name] for name in self._parts})[0]
        named = layout.unflatten(np.asarray(layout.flatten({name: named[name] for name in self._parts}, "initial")))
        return {name: part.undo(named[name]) for name, part in self._parts.items()}

    def ends(self, parameters: PyTree) -> Bounds:
        rows = []
        for name, leaf in zip(self._leaves, jax.tree.leaves(parameters), strict=True):
            part = self._parts.get(name)
            own = (part.lower, part.upper, part.periodic) if part else (-math.inf, math.inf, False)
            rows.append([np.broadcast_to(value, leaf.shape[1:]).ravel() for value in own])
        lower, upper, wraps = map(np.concatenate, zip(*rows, strict=True))
        return Bounds(lower, upper, wraps, np.zeros(len(wraps)))


def _is_interval(node: Any) -> bool:
    """Whether it looks like one."""
    is_pair = type(node) in (tuple, list) and len(node) == 2
    return is_pair and all(isinstance(end, numbers.Real) for end in node) and node[0] < node[1]


def _periodic_names(periodic: Any, names: list[str], free: list[str]) -> set[str]:
    """From their names, their places in a list, one flag for all, or flags that are nested as the prior is."""
    if isinstance(periodic, bool | np.bool_):
        return set(free) if periodic else set()
    chosen = set()
    for path, leaf in jax.tree.leaves_with_path(list(periodic) if isinstance(periodic, set | np.ndarray) else periodic):
        name = leaf if isinstance(leaf, str) else leaf_name(path) if isinstance(leaf, bool | np.bool_) else f"x.{leaf}"
        if name not in names or (name not in free and leaf is not False):
            raise ValueError(f"periodic must name free parameters of the prior, among {free}; got {periodic!r:.80}")
        chosen |= set() if isinstance(leaf, bool | np.bool_) and not leaf else {name}
    return chosen
