"""A jaxpr taken apart into its form, which all lengths should share, and its numbers and constants, which may differ.

Traces of one form list their numbers and constants in one order, so comparing them needs no further walk.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

from jax.extend.core import Literal

from .._base.program import _describe
from .rules import ELEMENTWISE

CALLS = {"jit", "closed_call", "eval_jaxpr", "remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call"}
# Parameters that follow from the shapes of the outputs, or that are listed among the numbers.
_ACCOUNTED = {
    "broadcast_in_dim": {"shape"},
    "dynamic_slice": {"slice_sizes"},
    "empty": {"shape"},
    "gather": {"slice_sizes"},
    "integer_pow": {"y"},
    "iota": {"shape"},
    "pad": {"padding_config"},
    "reshape": {"new_sizes"},
    "slice": {"start_indices", "limit_indices"},
    "split": {"sizes"},
}


class Use(NamedTuple):
    """The leading block of a variable or constant. Here and below, a slice is a place in `Listing.numbers`."""

    source: int
    is_constant: bool
    shape: slice
    template: tuple[int, ...]  # the shape in this trace


class Step(NamedTuple):
    name: str
    equation: Any
    inputs: list[Use]
    outputs: list[slice]
    parameters: slice
    bodies: list["Body"]
    all_numbers: slice  # with those of its bodies
    inner_constants: slice  # those of its bodies, in `Listing.constants`


class Body(NamedTuple):
    """Its variables are numbered in order: the inputs, then the outputs of each step."""

    inputs: list[slice]
    steps: list[Step]
    outputs: list[Use]


class Listing:
    def __init__(self, jaxpr: Any, consts: list):
        self.form: list[Hashable] = []
        self.settings: list[tuple[str, Hashable]] = []  # each step's name, and the parameters that must not differ
        self.numbers: list[int] = []
        self.offsets: list[int] = []  # which numbers are not sizes
        self.ties: list[tuple[int, int]] = []  # equal sizes, of which the first could have been 1 and been broadcast
        self.constants: list[tuple[Any, Any]] = []  # value and dtype, once for each use
        self.body = self._body(jaxpr, consts)

    def _body(self, jaxpr: Any, consts: list) -> Body:
        binders = [*jaxpr.constvars, *jaxpr.invars]
        arguments = binders[len(consts) :]
        # A variable's number, or a constant's value in a tuple.
        sources: dict[Any, Any] = {binder: (value,) for binder, value in zip(binders, consts, strict=False)}
        sources.update({binder: number for number, binder in enumerate(arguments)})
        count = len(arguments)
        inputs = [self._shape(binder) for binder in arguments]
        steps = []
        for equation in jaxpr.eqns:
            # JAX leaves out `t[:n]` where n is all of t. So that the form is one, it is left out everywhere.
            if _takes_leading_block(equation):
                sources[equation.outvars[0]] = _source(equation.invars[0], sources)
                continue
            steps.append(self._step(equation, sources))
            for variable in equation.outvars:
                sources[variable] = count
                count += 1
        self.form.append("outputs")
        outputs = [self._use(atom, sources) for atom in jaxpr.outvars]
        return Body(inputs, steps, outputs)

    def _step(self, equation: Any, sources: dict) -> Step:
        name = equation.primitive.name.replace("-", "_")
        first_number = len(self.numbers)
        inner = _inner(name, equation.params)
        self.form.append((name, len(equation.invars), len(equation.outvars), len(inner)))
        self.settings.append((name, _settings(name, equation.params)))
        inputs = [self._use(atom, sources) for atom in equation.invars]
        outputs = [self._shape(variable) for variable in equation.outvars]
        parameters = self._parameters(name, equation.params)
        if name in ELEMENTWISE or name == "broadcast_in_dim":
            self._tie(inputs, outputs[0], equation.params.get("broadcast_dimensions"))
        first_constant = len(self.constants)
        bodies = [self._body(getattr(one, "jaxpr", one), getattr(one, "consts", [])) for one in inner]
        all_numbers = slice(first_number, len(self.numbers))
        inner_constants = slice(first_constant, len(self.constants))
        return Step(name, equation, inputs, outputs, parameters, bodies, all_numbers, inner_constants)

    def _use(self, atom: Any, sources: dict) -> Use:
        source = _source(atom, sources)
        shape = self._shape(atom)
        template = tuple(self.numbers[shape])
        if isinstance(source, int):
            self.form.append(source)
            return Use(source, False, shape, template)
        self.form.append("constant")
        self.constants.append((source[0], atom.aval.dtype))
        return Use(len(self.constants) - 1, True, shape, template)

    def _shape(self, atom: Any) -> slice:
        shape = getattr(atom.aval, "shape", ())
        self.form.append((len(shape), getattr(atom.aval, "dtype", None)))
        return self._listed(shape)

    def _parameters(self, name: str, params: dict) -> slice:
        if name == "gather":
            return self._listed(params["slice_sizes"])
        if name == "scan":
            return self._listed([params["length"]])
        offsets = []
        if name == "slice":
            offsets = params["start_indices"]
        elif name == "pad":
            offsets = [number for low, _, interior in params["padding_config"] for number in (low, interior)]
        elif name == "integer_pow":
            offsets = [params["y"]]
        place = self._listed(offsets)
        self.offsets.extend(range(place.start, place.stop))
        return place

    def _listed(self, numbers: Any) -> slice:
        start = len(self.numbers)
        self.numbers.extend(numbers)
        return slice(start, len(self.numbers))

    def _tie(self, inputs: list[Use], output: slice, axes: tuple[int, ...] | None) -> None:
        for use in inputs:
            for axis, place in enumerate(range(use.shape.start, use.shape.stop)):
                partner = output.start + (axes[axis] if axes else axis)
                if self.numbers[place] == self.numbers[partner]:
                    self.ties.append((place, partner))


def scan_counts(params: dict) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many are carried."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    consts, carry, _ = params["ft_in"].unpack()
    return len(consts), len(carry)


def _source(atom: Any, sources: dict) -> Any:
    return (atom.val,) if isinstance(atom, Literal) else sources[atom]


def _takes_leading_block(equation: Any) -> bool:
    if equation.primitive.name != "slice":
        return False
    strides = equation.params["strides"] or ()
    return not any(equation.params["start_indices"]) and all(stride == 1 for stride in strides)


def _inner(name: str, params: dict) -> list:
    if name in CALLS or name == "scan":
        return [params["jaxpr"] if "jaxpr" in params else params["call_jaxpr"]]
    if name == "cond":
        return list(params["branches"])
    if name == "while":
        return [params["cond_jaxpr"], params["body_jaxpr"]]
    if name == "custom_linear_solve":
        return [jaxpr for jaxpr in params["jaxprs"] if jaxpr is not None]
    return []


def _settings(name: str, params: dict) -> Hashable:
    if name in CALLS:
        return None
    if name == "scan":
        return scan_counts(params), params["reverse"]
    if name == "cond":
        return params.get("branches_platforms")
    if name == "while":
        return params["cond_nconsts"], params["body_nconsts"]
    if name == "custom_linear_solve":
        return params["const_lengths"]
    accounted = _ACCOUNTED.get(name, ())
    return tuple((key, _describe(value)) for key, value in params.items() if key not in accounted)
