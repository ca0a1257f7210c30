"""Gaussians whose precision is a set of banded blocks with a dense border, at a cost that is linear in their size.

Effects by group give small blocks, a time series gives one long band, and what they all share goes in the border.
The blocks lie side by side in lanes of equal length. Draws lie along the last axis, and each has its own precision.

The precision is read from a few Hessian-vector products. Their vectors, the probes, are a graph colouring of the
Hessian (Curtis, Powell and Reid 1974): coordinates that share no neighbour have one colour and one probe, and each
coordinate of the border has its own. The ordering that makes the bands narrow is reverse Cuthill-McKee.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from .._base.arrays import diagonal
from .._base.factors import cholesky, invert_lower
from .._base.modules import Module

_DAMPINGS = 8  # tenfold steps from a thousandth of the diagonal


class Pattern(Module):
    """A vector has `length` rows of `lanes` slots, and then the border's."""

    length: int = eqx.field(static=True)
    lanes: int = eqx.field(static=True)
    band: int = eqx.field(static=True)
    border: int = eqx.field(static=True)

    @property
    def colours(self) -> int:
        """Rows that are this far apart share no neighbour, so that one product with the matrix shows them all."""
        return min(2 * self.band + 1, self.length)

    @property
    def num_probes(self) -> int:
        return self.colours + self.border

    @property
    def cost(self) -> float:
        """Of one Hessian and its factor, in gradients of a cheap target. The border's products are the faster."""
        return self.num_probes + self.band**2 / 20 + self.border**2 / 400

    def probe_of_slots(self) -> Int[np.ndarray, "m"]:
        rows = np.repeat(np.arange(self.length) % self.colours, self.lanes)
        return np.append(rows, self.colours + np.arange(self.border)).astype(np.int32)

    def split(self, slots: Float[Array, "m *n"]) -> tuple[Float[Array, "length lanes *n"], Float[Array, "border *n"]]:
        size = self.length * self.lanes
        return slots[:size].reshape(self.length, self.lanes, *slots.shape[1:]), slots[size:]


def find_pattern(linked: Bool[np.ndarray, "p p"], most_cost: float) -> tuple[Pattern, Int[np.ndarray, "m"]] | None:
    """The cheapest pattern, and the coordinate in each of its slots, or −1 for an empty one. None if all cost more."""
    graph = scipy.sparse.csr_array(linked)
    degrees = graph.sum(1)
    by_degree = np.argsort(-degrees, kind="stable")
    falls = np.flatnonzero(np.diff(degrees[by_degree])) + 1
    borders = {*range(min(len(linked), 16)), *falls.tolist(), len(linked) - 1}
    best = None
    for border in sorted(borders):
        rest = by_degree[border:]
        if max(border, degrees[rest[0]]) < most_cost:  # a coordinate and its neighbours need a probe each
            lanes, band = _in_lanes(graph[rest][:, rest])
            pattern = Pattern(len(lanes), lanes.shape[1], band, border)
            if pattern.cost < most_cost:
                banded = np.where(lanes < 0, -1, rest[lanes])
                best = pattern, np.append(banded, by_degree[:border])
                most_cost = pattern.cost
    return best


def _in_lanes(graph: scipy.sparse.csr_array) -> tuple[Int[np.ndarray, "length lanes"], int]:
    """Each connected part in a narrow band, packed into lanes as long as the longest part. Also the band's width."""
    _, part = connected_components(graph, directed=False)
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    sizes = np.bincount(part)
    order = order[np.lexsort((part[order], -sizes[part[order]]))]
    length = int(sizes.max())

    def end_of_lane(slot: int) -> int:
        return slot + -slot % length

    places = []
    end = 0
    for size in np.sort(sizes)[::-1]:
        fits = end % length + size <= length
        start = end if fits else end_of_lane(end)
        end = start + size
        places.append(np.arange(start, end))
    lanes = np.full(end_of_lane(end), -1)
    lanes[np.concatenate(places)] = order
    rows, columns = graph[order][:, order].nonzero()
    band = int(np.abs(rows - columns).max(initial=0))
    return lanes.reshape(-1, length).T, band


class Factor(NamedTuple):
    """The precision is F Fᵀ, where F = [[L, 0], [Wᵀ, R]]."""

    columns: Float[Array, "length band+1 lanes n"]  # of L, from the diagonal down
    coupling: Float[Array, "border banded n"]  # Wᵀ
    inverse: Float[Array, "border border n"]  # of R
    log_determinant: Float[Array, "n"]  # of F

    @classmethod
    def of(cls, pattern: Pattern, products: Float[Array, "probes m n"]) -> Self:
        """From the precision's product with each probe. One that is not positive definite is made so."""
        n = products.shape[-1]
        banded, corner = pattern.split(products.swapaxes(0, 1))
        rows = np.arange(pattern.length)[:, None]
        below = rows + np.arange(pattern.band + 1)
        entries = banded[np.minimum(below, pattern.length - 1), :, rows % pattern.colours]
        columns = _banded_cholesky(jnp.where((below < pattern.length)[:, :, None, None], entries, 0))
        coupling = jax.vmap(_forward, (None, 2))(columns, banded[:, :, pattern.colours :])
        coupling = coupling.reshape(pattern.border, pattern.length * pattern.lanes, n)
        each = coupling.transpose(2, 0, 1)
        corner = corner[:, pattern.colours :].transpose(2, 0, 1)
        schur_complement = corner - jnp.matmul(each, each.mT, precision="highest")
        lower = _damped_cholesky(schur_complement)
        log_determinant = jnp.log(columns[:, 0]).sum((0, 1)) + jnp.log(diagonal(lower)).sum(1)
        return cls(columns, coupling, invert_lower(lower).transpose(1, 2, 0), log_determinant)

    def pull(self, pattern: Pattern, gradient: Float[Array, "m n"]) -> Float[Array, "m n"]:
        """F⁻¹ · gradient: the gradient in whitened coordinates."""
        banded, border = pattern.split(gradient)
        banded = _forward(self.columns, banded).reshape(-1, gradient.shape[1])
        border = _times(self.inverse, border - _times(self.coupling, banded))
        return jnp.concatenate([banded, border])

    def colour(self, pattern: Pattern, white: Float[Array, "m n"]) -> Float[Array, "m n"]:
        """F⁻ᵀ · white: a draw from the Gaussian, if `white` is standard normal."""
        banded, border = pattern.split(white)
        border = _times(self.inverse.swapaxes(0, 1), border)
        banded = _backward(self.columns, banded - _times(self.coupling.swapaxes(0, 1), border).reshape(banded.shape))
        return jnp.concatenate([banded.reshape(-1, white.shape[1]), border])


def _times(matrices: Float[Array, "a b n"], vectors: Float[Array, "b n"]) -> Float[Array, "a n"]:
    return jnp.sum(matrices * vectors[None], 1)


def _shifted(rows: Array) -> Array:
    return jnp.concatenate([rows[1:], jnp.zeros_like(rows[:1])])


def _banded_cholesky(entries: Float[Array, "length band+1 lanes n"]) -> Float[Array, "length band+1 lanes n"]:
    """A negative pivot counts as its size, which mends the matrix only where it is at fault."""
    info = jnp.finfo(entries.dtype)

    def eliminate(owed: Array, own: Array) -> tuple[Array, Array]:
        column = own - owed[0]
        pivot = jnp.sqrt(jnp.abs(column[0]) + info.eps * jnp.abs(own[0]) + info.tiny**0.5)
        below = _shifted(column) / pivot[None]
        owed = jax.vmap(_shifted)(_shifted(owed)) + below[None] * below[:, None]
        return owed, jnp.concatenate([pivot[None], below[:-1]])

    nothing_owed = jnp.zeros((entries.shape[1], *entries.shape[1:]), entries.dtype)
    _, columns = jax.lax.scan(eliminate, nothing_owed, entries)
    return columns


def _forward(columns: Array, right: Float[Array, "length lanes n"]) -> Float[Array, "length lanes n"]:
    def solve(owed: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        column, entry = row
        value = (entry - owed[0]) / column[0]
        return _shifted(owed + column * value[None]), value

    _, solution = jax.lax.scan(solve, jnp.zeros_like(columns[0]), (columns, right))
    return solution


def _backward(columns: Array, right: Float[Array, "length lanes n"]) -> Float[Array, "length lanes n"]:
    def solve(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        column, entry = row
        value = (entry - jnp.sum(column[1:] * later, 0)) / column[0]
        return jnp.concatenate([value[None], later])[:-1], value

    _, solution = jax.lax.scan(solve, jnp.zeros_like(columns[0, 1:]), (columns, right), reverse=True)
    return solution


def _damped_cholesky(matrices: Float[Array, "n r r"]) -> Float[Array, "n r r"]:
    """Of each matrix, with its diagonal raised as far as it takes."""
    sizes = jnp.abs(matrices) * jnp.eye(matrices.shape[1], dtype=matrices.dtype)[None]
    hopeless = ~jnp.isfinite(matrices).all((1, 2))

    def failed(lower: Array) -> Bool[Array, "n"]:
        return ~jnp.isfinite(lower).all((1, 2)) & ~hopeless

    def unfinished(carry: tuple[Array, Array]) -> Bool[Array, ""]:
        lower, tries = carry
        return failed(lower).any() & (tries <= _DAMPINGS)

    def retry(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        lower, tries = carry
        damping = jnp.where(tries > 0, 1e-4 * 10.0**tries, 0).astype(matrices.dtype)
        lower = jnp.where(failed(lower)[:, None, None], cholesky(matrices + damping * sizes), lower)
        return lower, tries + 1

    start = jnp.full_like(matrices, jnp.nan), jnp.zeros((), matrices.dtype)
    lower, _ = jax.lax.while_loop(unfinished, retry, start)
    return lower
