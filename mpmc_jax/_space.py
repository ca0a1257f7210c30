"""The map between a user's positions (any pytree, perhaps bounded or periodic) and flat unconstrained vectors."""

import math
from typing import Any, NoReturn, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf, erfc, erfinv, ndtri
from jaxtyping import Array, Bool, Float, PyTree

from ._inputs import as_array, as_floats, float_dtype, is_array_like


class Layout(eqx.Module):
    """How a pytree of arrays lies in one vector."""

    treedef: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @classmethod
    def vector(cls, p: int) -> Self:
        return cls(jax.tree.structure(0), ((p,),))

    @classmethod
    def of(cls, position: Any, name: str = "position") -> tuple[Self, Float[Array, "p"]]:
        """The layout of a position, and its flat values."""
        leaves, treedef = jax.tree.flatten(position, is_leaf=is_array_like)
        dtype = float_dtype(*leaves)
        arrays = [as_floats(dtype, **{name: leaf})[0] for leaf in leaves]
        if sum(array.size for array in arrays) == 0:
            raise ValueError(f"{name} must hold at least one number; got {position!r}")
        with jax.ensure_compile_time_eval():
            flat = arrays[0].ravel() if len(arrays) == 1 else jnp.concatenate([array.ravel() for array in arrays])
        return cls(treedef, tuple(array.shape for array in arrays)), flat

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    def unflatten(self, flat: Float[Array, "*batch p"] | Float[np.ndarray, "*batch p"]) -> PyTree:
        leaves, start = [], 0
        for shape in self.shapes:
            end = start + math.prod(shape)
            leaves.append(flat[..., start:end].reshape(flat.shape[:-1] + shape))
            start = end
        return self.treedef.unflatten(leaves)

    def flatten(self, draws: PyTree, name: str = "draws") -> Float[Array, "n p"]:
        """From draws with any leading axes, such as (chain, draw)."""
        leaves = [as_array(leaf, name) for leaf in self._leaves(draws, name)]
        columns = []
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            if leaf.ndim <= len(shape) or leaf.shape[leaf.ndim - len(shape) :] != shape:
                raise ValueError(f"{name} must have shape (n, *{shape}), one position for each draw; got {leaf.shape}")
            columns.append(leaf.reshape(math.prod(leaf.shape[: leaf.ndim - len(shape)]), math.prod(shape)))
        if len(counts := {len(column) for column in columns}) > 1:
            raise ValueError(f"{name} must have the same number of draws in every leaf; got {sorted(counts)}")
        return jnp.concatenate(columns, axis=1)

    def spread(self, value: Any, name: str, missing: float | None = None) -> Float[np.ndarray, "p"]:
        """A value for each coordinate, from one number or something shaped like the position."""
        if value is None or isinstance(value, int | float) or getattr(value, "shape", None) == ():
            leaves = [value] * len(self.shapes)
        else:
            leaves = self._leaves(value, name)
        parts = []
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            if leaf is None and missing is None:
                raise TypeError(f"{name} must be a number or be shaped like position; got None")
            try:
                parts.append(np.broadcast_to(np.asarray(missing if leaf is None else leaf, float), shape).ravel())
            except (TypeError, ValueError):
                raise ValueError(
                    f"{name} must be a number or have position's shape {shape}; got {leaf!r:.80}"
                ) from None
        return np.concatenate(parts)

    def widths(self, scale: Any) -> Float[np.ndarray, "p"]:
        widths = self.spread(scale, "scale")
        if not (np.isfinite(widths) & (widths > 0)).all():
            raise ValueError(f"scale must be positive and finite; got {scale!r:.80}")
        return widths

    def names(self) -> list[str]:
        """A label for each coordinate, such as 'beta[2]'."""
        paths = jax.tree.leaves_with_path(self.treedef.unflatten(range(len(self.shapes))))
        return [
            leaf_name(path) + (str(list(index)) if index else "")
            for (path, _), shape in zip(paths, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    def _leaves(self, tree: Any, name: str) -> list:
        try:
            return self.treedef.flatten_up_to(tree)
        except (TypeError, ValueError):
            raise ValueError(f"{name} must have position's structure {self.treedef}; got {tree!r:.80}") from None


def leaf_name(path: tuple, default: str = "x") -> str:
    """'beta' or 'group.mean' from a pytree path; 'x' for a bare array and 'x.0' for a tuple's first item."""
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    if path and not isinstance(path[0], jax.tree_util.SequenceKey):
        return name
    return f"{default}.{name}" if name else default


class Bounds(eqx.Module):
    """A probit map on two-sided coordinates and an exponential on one-sided ones.

    A periodic coordinate is an interval whose ends have been moved round the circle, by the fraction `cut`.
    """

    lower: Float[Array, "p"]
    upper: Float[Array, "p"]
    periodic: Bool[Array, "p"]
    cut: Float[Array, "p"]

    @property
    def two_sided(self) -> Bool[Array, "p"]:
        return jnp.isfinite(self.lower) & jnp.isfinite(self.upper)

    def constrain(self, u: Float[Array, "p"]) -> tuple[Float[Array, "p"], Float[Array, "p"]]:
        """The point, strictly inside the bounds, and log |dx/du| for each coordinate."""
        both, one, edge, direction, width = self._kinds()
        # Measure from the nearest of the ends and the middle, to keep every digit that floating point has there.
        tail = erfc(jnp.abs(u) / math.sqrt(2)) / 2
        from_end = jnp.where(u < 0, edge + width * tail, jnp.where(both, self.upper, 0) - width * tail)
        centred = erf(u / math.sqrt(2)) / 2
        interval = jnp.where(jnp.abs(u) < 0.5, (edge + width / 2) + width * centred, from_end)
        circle = edge + width * ((centred + 0.5 + self.cut) % 1)
        half_line = edge + direction * jnp.exp(jnp.where(one, u, 0))
        x = jnp.where(self.periodic, circle, jnp.where(both, interval, jnp.where(one, half_line, u)))
        log_slope = jnp.where(both, jnp.log(width / math.sqrt(2 * math.pi)) - u**2 / 2, jnp.where(one, u, 0))
        low, high = self.lower + _spacing(self.lower), self.upper - _spacing(self.upper)
        return jnp.where(x < low, low, jnp.where(x > high, high, x)), log_slope

    def unconstrain(self, x: Float[Array, "p"]) -> Float[Array, "p"]:
        both, one, edge, direction, width = self._kinds()
        tiny = jnp.finfo(x.dtype).tiny
        turned = ((x - edge) / width - self.cut) % 1
        below = jnp.where(self.periodic, turned, (x - edge) / width)
        above = jnp.where(self.periodic, 1 - turned, (self.upper - x) / width)
        centred = jnp.where(self.periodic, turned - 0.5, (x - (edge + width / 2)) / width)
        from_end = -jnp.sign(centred) * ndtri(jnp.maximum(jnp.minimum(below, above), tiny))
        interval = jnp.where(jnp.abs(centred) < 0.2, math.sqrt(2) * erfinv(2 * centred), from_end)
        return jnp.where(both, interval, jnp.where(one, jnp.log(jnp.maximum(direction * (x - edge), tiny)), x))

    def unresolved(self, x: Float[np.ndarray, "n p"]) -> Bool[np.ndarray, "n p"]:
        """Where x is within a few floating-point numbers of a bound. Computed on the host."""
        low, high = (16 * _spacing(np.asarray(bound), np) for bound in (self.lower, self.upper))
        return ((x - self.lower <= low) | (self.upper - x <= high)) & ~self.periodic

    def _kinds(self) -> tuple[Array, Array, Array, Array, Array]:
        has_lower, has_upper, both = jnp.isfinite(self.lower), jnp.isfinite(self.upper), self.two_sided
        edge = jnp.where(has_lower, self.lower, jnp.where(has_upper, self.upper, 0))
        direction = jnp.where(has_lower, 1, -1).astype(edge.dtype)
        return both, has_lower ^ has_upper, edge, direction, jnp.where(both, self.upper - self.lower, 1)


def _spacing(bound: Any, xp: Any = jnp) -> Any:
    info = jnp.finfo(bound.dtype)
    return xp.where(xp.isfinite(bound), xp.maximum(xp.abs(bound) * info.eps, info.tiny), 0)


class Space(eqx.Module):
    """A layout, with bounds where there are any. Its methods take one point."""

    layout: Layout
    bounds: Bounds | None = None

    def constrain(self, u: Float[Array, "p"]) -> tuple[Float[Array, "p"], Float[Array, ""]]:
        """The flat point in the user's coordinates, and the log Jacobian."""
        if self.bounds is None:
            return u, jnp.zeros((), u.dtype)
        x, log_slope = self.bounds.constrain(u)
        return x, log_slope.sum()

    def unconstrain(self, x: Float[Array, "p"]) -> Float[Array, "p"]:
        return x if self.bounds is None else self.bounds.unconstrain(x)

    def position(self, u: Float[Array, "p"]) -> PyTree:
        return self.layout.unflatten(self.constrain(u)[0])


class SiteSpace(Space):
    """The layout of a model's sites. Only the model knows their map to the mixture's coordinates."""

    def constrain(self, u: Any) -> NoReturn:
        self.refuse()

    def unconstrain(self, x: Any) -> NoReturn:
        self.refuse()

    def refuse(self) -> NoReturn:
        raise ValueError(
            "expected a result of sample or run; got one of sample_numpyro or sample_pymc, whose mixture lies in "
            "coordinates that only the model knows. Use its samples, or pass it as initial to the same function"
        )
