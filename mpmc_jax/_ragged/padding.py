"""A function of data of several lengths as one program on padded data, though it knows nothing of masks.

Symbolic shapes fail on `len(y)`, so the function is traced at each shape of datum (a kind) and at the largest (the
template). Whatever differs between the traces becomes a further input of the template's program: the extras.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Bool, Int, PyTree

from .._base.program import _forget_rounded_copies
from .blocks import CannotPad, refusal
from .interpreter import Interpreter, has_rule
from .listing import Listing

__all__ = ["CannotPad", "Padded", "padded"]


class _Differences(NamedTuple):
    """What one kind has in place of the template's numbers and constants."""

    numbers: Int[np.ndarray, " numbers"]
    constants: dict[int, np.ndarray]  # only those that are not the leading block of the template's


@dataclasses.dataclass(frozen=True, eq=False)
class Padded:
    """`self(x, padded(datum, self.shapes), self.extras(kind))` is `fn(x, datum)`, for a kind that is covered."""

    shapes: PyTree
    covered: Bool[np.ndarray, " kinds"]
    _template: Listing
    _outputs: Any
    _kinds: dict[int, _Differences]
    # Each group is the places of some numbers, or constants, that vary and that are equal in every kind.
    _number_groups: list[list[int]]
    _constant_groups: list[list[int]]

    @classmethod
    def of(cls, fn: Callable, example: PyTree, kinds: Sequence[PyTree]) -> Self:
        """`example` is the shapes of x, and each of `kinds` the shapes of a datum. Nothing is compiled."""
        shapes = jax.tree.map(_largest, *kinds)
        try:
            traced, outputs = _trace(fn, example, shapes)
            if _forget_rounded_copies(traced):
                traced, outputs = _trace(fn, example, shapes)
        except Exception as error:
            raise CannotPad(f"the function fails on data of the largest size in each axis: {error}") from error
        template = _listing(traced, outputs)
        try:
            compared = [
                _differences(template, template if kind == shapes else _listing_or_none(fn, example, kind))
                for kind in kinds
            ]
        finally:
            _forget_rounded_copies(traced)
        covered = np.array([one is not None for one in compared])
        differences = {kind: one for kind, one in enumerate(compared) if one is not None}
        number_groups = _number_groups(template, list(differences.values()))
        constant_groups = _constant_groups(template, list(differences.values()))
        self = cls(shapes, covered, template, outputs, differences, number_groups, constant_groups)
        self._check(example)
        return self

    def extras(self, kind: int) -> list[np.ndarray]:
        """A vector of sizes and offsets, then the constants that differ between kinds."""
        numbers, constants = self._kinds[kind]
        extras = [numbers[[group[0] for group in self._number_groups]]]
        for place, *_ in self._constant_groups:
            largest = np.asarray(*self._template.constants[place])
            extras.append(padded(constants.get(place, largest), largest))
        return extras

    def __call__(self, x: PyTree, padded_datum: PyTree, extras: Sequence) -> PyTree:
        numbers: list = [int(number) for number in self._template.numbers]
        constants = [value for value, _ in self._template.constants]
        differs = [False] * len(constants)
        for group, number in zip(self._number_groups, jnp.asarray(extras[0]), strict=True):
            for place in group:
                numbers[place] = number
        for group, constant in zip(self._constant_groups, extras[1:], strict=True):
            for place in group:
                constants[place] = constant
                differs[place] = True
        interpreter = Interpreter(tuple(numbers), constants, differs)
        arrays = map(jnp.asarray, jax.tree.leaves((x, padded_datum)))
        outputs = interpreter.run(self._template.body, *arrays)
        return self._outputs.unflatten(outputs)

    def _check(self, example: PyTree) -> None:
        varying = {place for group in self._number_groups for place in group}
        for output in self._template.body.outputs:
            if varying.intersection(range(output.shape.start, output.shape.stop)):
                raise CannotPad("the shape of one of the function's outputs depends on the length of the data")
        if not self._kinds:
            return
        extras = self.extras(min(self._kinds))
        try:  # the rules refuse as they run
            jax.eval_shape(lambda *inputs: self(*inputs), example, self.shapes, extras)
        except (TypeError, ValueError, NotImplementedError) as error:
            raise CannotPad(f"the function's program fails on padded data: {error}") from error


def padded(datum: PyTree, shapes: PyTree) -> PyTree:
    """Each leaf brought up to its shape by repeating its last entries, or with zeros if it has none."""

    def pad(leaf: Any, target: Any) -> np.ndarray:
        array = np.asarray(leaf)
        if array.shape == target.shape:
            return array
        if not array.size:
            return np.zeros(target.shape, array.dtype)
        widths = [(0, wanted - size) for wanted, size in zip(target.shape, array.shape, strict=True)]
        return np.pad(array, widths, mode="edge")

    return jax.tree.map(pad, datum, shapes)


def _largest(*leaves: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    shape = tuple(map(max, zip(*[leaf.shape for leaf in leaves], strict=True)))
    return jax.ShapeDtypeStruct(shape, leaves[0].dtype, weak_type=leaves[0].weak_type)


def _trace(fn: Callable, example: PyTree, kind: PyTree) -> tuple[Any, Any]:
    # As in `Program`: a new function, so that JAX cannot answer from an older trace, and full precision.
    with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
        traced, outputs = jax.make_jaxpr(lambda x, datum: fn(x, datum), return_shape=True)(example, kind)
    return traced, jax.tree.structure(outputs)


def _listing(traced: Any, outputs: Any) -> Listing:
    jaxpr, _ = dce_jaxpr(traced.jaxpr, [True] * outputs.num_leaves, instantiate=True)
    listing = Listing(jaxpr, traced.consts)
    listing.form.append(outputs)
    return listing


def _listing_or_none(fn: Callable, example: PyTree, kind: PyTree) -> Listing | None:
    try:
        traced, outputs = _trace(fn, example, kind)
    except Exception:  # whoever runs this kind on its own will meet the error
        return None
    return _listing(traced, outputs)


def _differences(template: Listing, listing: Listing | None) -> _Differences | None:
    """None if the template's program cannot stand for this one."""
    if listing is None or listing.form != template.form:
        return None
    if listing.settings != template.settings:
        for (name, ours), (_, theirs) in zip(template.settings, listing.settings, strict=True):
            if ours != theirs and not has_rule(name):
                raise refusal(name, "in a way that depends on the length of the data")
        return None

    numbers = np.array(listing.numbers, np.int32)
    sizes = np.delete(numbers, template.offsets)
    largest = np.delete(template.numbers, template.offsets)
    # The rules count on at least one real entry.
    if np.any(sizes > largest) or np.any((sizes == 0) & (largest > 0)):
        return None
    if any(listing.numbers[a] != listing.numbers[b] for a, b in template.ties):
        return None

    constants = {}
    for place, ((value, dtype), (whole, _)) in enumerate(zip(listing.constants, template.constants, strict=True)):
        if value is whole:
            continue
        if isinstance(value, jax.core.Tracer) or jax.dtypes.issubdtype(dtype, jax.dtypes.extended):
            return None
        value = np.asarray(value, dtype)
        block = np.asarray(whole, dtype)[tuple(map(slice, value.shape))]
        if block.shape != value.shape:
            return None
        if block.tobytes() != value.tobytes():
            constants[place] = value.copy()
    return _Differences(numbers, constants)


def _number_groups(template: Listing, kinds: list[_Differences]) -> list[list[int]]:
    table = np.array([template.numbers, *[kind.numbers for kind in kinds]], np.int32)
    varying = np.flatnonzero(np.any(table != table[0], axis=0))
    return _grouped({place: table[:, place].tobytes() for place in varying.tolist()})


def _constant_groups(template: Listing, kinds: list[_Differences]) -> list[list[int]]:
    def digest(array: np.ndarray | None) -> Hashable:
        return None if array is None else (array.shape, array.dtype, hashlib.blake2b(array.tobytes()).digest())

    keys: dict[int, Hashable] = {}
    for place in sorted({place for kind in kinds for place in kind.constants}):
        values = [np.asarray(*template.constants[place]), *[kind.constants.get(place) for kind in kinds]]
        keys[place] = tuple(map(digest, values))
    return _grouped(keys)


def _grouped(keys: dict[int, Hashable]) -> list[list[int]]:
    groups: dict[Hashable, list[int]] = {}
    for place, key in keys.items():
        groups.setdefault(key, []).append(place)
    return list(groups.values())
