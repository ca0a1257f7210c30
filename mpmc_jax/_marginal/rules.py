"""What is chosen for each group when it is fitted, on the host."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._base.capacity import take_rows, write_rows
from .affine import Affine
from .nodes import Mixtures, squared_stretch

BLOCK = 16  # nodes: the smallest lattice
PLACES = (1, 4, 16)  # for components. Each number of them is a program to compile, and empty places cost time
_LEAST_ALPHA = 0.02  # or the tails of a major mode would answer for a minor one, with hardly a node there
_GAUSSIAN = 1e9  # degrees of freedom


class Shape(NamedTuple):
    """How much wider a rule's components are than the parts of the target that they stand for."""

    spread: Float[np.ndarray, "*groups"]  # at the typical radius
    nu: Float[np.ndarray, "*groups"]
    is_folded: Bool[np.ndarray, "*groups"]


def shapes_for(nodes: Float[np.ndarray, "groups"], p: int) -> list[Shape]:
    """Those worth trying with so many nodes for each component, from the lightest tails to the heaviest.

    The first is exact for a Gaussian. In the others the weights fade towards the faces of the cube, which speeds a
    lattice, and they can be wider the more nodes there are along each axis.
    """
    along_axis = np.log2(nodes) / p
    ones = np.ones_like(along_axis)
    return [
        Shape(ones, _GAUSSIAN * ones, ones > 0),
        Shape(1 + 0.45 * along_axis, _GAUSSIAN * ones, ones < 0),
        Shape(1 + 0.25 * along_axis, 16 / along_axis * p**0.5, ones < 0),
        heaviest_shape(nodes, p),
    ]


def heaviest_shape(nodes: Float[np.ndarray, "groups"], p: int) -> Shape:
    along_axis = np.log2(nodes) / p
    return Shape(1 + 0.25 * along_axis, np.maximum(5 / along_axis, 0.7) * p**0.5, along_axis < 0)


class Rules(NamedTuple):
    """For some groups. Live modes and components come first, and an empty place repeats the first."""

    modes: Affine  # with axes (groups, K)
    trust: Float[np.ndarray, "groups K"]  # in each mode's curvature, for `follow`. At zero the mode stays where it is
    components: Affine  # with axes (groups, K)
    owners: Int[np.ndarray, "groups K"]  # the mode that each component moves with
    alpha: Float[np.ndarray, "groups K"]
    shape: Shape
    nodes: Int[np.ndarray, "groups"]  # roughly: each lattice has a power of two

    @property
    def count(self) -> Int[np.ndarray, "groups"]:  # type: ignore[override]
        """Of components."""
        return np.sum(self.alpha > 0, 1)

    @property
    def sizes(self) -> Int[np.ndarray, "groups K"]:
        """By the square root of α, since a minor component needs its part resolved nearly as well."""
        shares = np.sqrt(self.alpha)
        wanted = np.maximum(self.nodes[:, None] * shares / shares.sum(1, keepdims=True), BLOCK)
        return np.where(self.alpha > 0, 2 ** np.round(np.log2(wanted)).astype(np.int32), 0)

    def mixtures(self) -> Mixtures:
        spread, nu, is_folded = self.shape
        factor = spread / np.sqrt(squared_stretch(np.asarray(self.components.dim), nu))
        alpha = np.where(self.alpha > 0, np.maximum(self.alpha, _LEAST_ALPHA), 0)
        log_alpha = np.log(alpha / alpha.sum(1, keepdims=True))
        return Mixtures(self.components.widened(factor[:, None]), log_alpha, self.sizes, nu, is_folded)

    def with_places(self, count: int) -> "Rules":
        held = self.alpha.shape[1]
        if count == held:
            return self
        is_held = np.arange(count) < held
        columns = np.where(is_held, np.arange(count), 0)
        each = self.modes, self.trust, self.components, self.owners, self.alpha
        modes, trust, components, owners, alpha = take_rows(each, (slice(None), columns))
        return Rules(modes, trust, components, owners, alpha * is_held, self.shape, self.nodes)

    def by_places(self) -> list[tuple[int, Int[np.ndarray, "some"]]]:
        """The groups that need each of `PLACES`."""
        classes = np.searchsorted(PLACES, np.maximum(self.count, self.owners.max(1) + 1))
        return [(PLACES[kind], np.flatnonzero(classes == kind)) for kind in np.unique(classes)]


def replaced(rules: Rules, rows: Int[np.ndarray, "some"], new: Rules) -> Rules:
    places = max(rules.alpha.shape[1], new.alpha.shape[1])
    rules = jax.tree.map(np.array, rules.with_places(places))
    write_rows(rules, rows, new.with_places(places))
    return rules
