"""Reproduce the experiments of Cappé, Douc, Guillin, Marin and Robert (2008), and print our figures beside theirs."""

import argparse
import functools
import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from . import paper
from ._base.devices import at_once, num_cores, one_core_each
from ._base.modules import replace
from .paper._common import text_table
from .paper._pima import pima_among

_EXPERIMENTS = ("table1", "table2", "pima")


def _integer(minimum: int, maximum: int = 2**31 - 1) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if not minimum <= int(text) <= maximum:
            raise argparse.ArgumentTypeError(f"must be from {minimum} to {maximum}; got {text}")
        return int(text)

    return integer


def _parser() -> argparse.ArgumentParser:
    formatter = argparse.ArgumentDefaultsHelpFormatter
    parser = argparse.ArgumentParser("python -m mpmc_jax", description=__doc__, formatter_class=formatter)
    add = parser.add_argument
    positive = _integer(1)
    add("--only", nargs="+", choices=_EXPERIMENTS, default=_EXPERIMENTS, help="the experiments to run")
    add("--seed", type=_integer(0), default=0, help="seed of every random draw")
    add("--precision", choices=("float32", "float64"), default="float64", help="of all the arithmetic")
    add("--runs", type=positive, default=100, help="runs of each variant in Table 2")
    add("--samples", type=positive, default=5000, help="draws in each step of Table 2; the paper also tries 20000")
    add("--steps", type=positive, default=20, help="steps in each run of Table 2")
    add("--pima-rows", type=int, nargs="+", choices=(200, 532), default=(200, 532), help="records to fit")
    add("--pima-samples", type=positive, default=10_000, help="draws in each step of the Pima example")
    add("--pima-steps", type=_integer(0), default=10, help="steps in the Pima example")
    return parser


def _use_every_core() -> None:
    """One CPU device for each core, unless the user has chosen a number."""
    if jax.config.values["jax_num_cpu_devices"] > 0 or "device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    jax.config.update("jax_num_cpu_devices", num_cores())


class _Experiment(NamedTuple):
    title: str
    compute: Callable[[PRNGKeyArray, Any], Any]
    show: Callable[..., str] = str
    cases: Sequence[int] = (0,)  # calls that differ only in this share a program


def _experiments(options: argparse.Namespace) -> Iterator[_Experiment]:
    if "table1" in options.only:
        yield _Experiment("Table 1: five proposals for the two-mode target", lambda key, _: paper.table1(key))
    if "table2" in options.only:
        runs = options.runs
        samples = options.samples
        steps = options.steps
        title = f"Table 2: 4 x {runs} runs of {steps} steps of {samples:,} draws, in one call"
        yield _Experiment(title, lambda key, _: paper.table2(key, runs, samples, steps))
    if "pima" in options.only:
        yield from _pima(options.pima_rows, options.pima_samples, options.pima_steps)


def _pima(choices: Sequence[int], samples: int, steps: int) -> Iterator[_Experiment]:
    mesh = Mesh(np.array(jax.local_devices()), ("draws",)) if jax.local_device_count() > 1 else None

    def compute(key: PRNGKeyArray, case: Any) -> tuple:
        which, variant = divmod(case, 2)
        result = pima_among(key, choices, which, samples, steps, mesh=mesh, rao_blackwell=variant == 1)
        return replace(result, history=None), result.expectation()[0]  # what is not returned is not compiled

    def show(rows: int, *outcomes: tuple) -> str:
        lines = []
        notes = []
        if rows == 200:
            notes.append("The paper's figures belong to these 200 rows, though its text says 532.")
        for (name, published), (result, mean) in zip(paper.PUBLISHED_PIMA.items(), outcomes, strict=True):
            evidence = f"{result.log_evidence:.3f} +- {result.log_evidence_se:.3f}"
            lines.append([name, *(f"{value:.4f}" for value in mean.tolist()), evidence, f"{result.perplexity:.3f}"])
            if rows == 200:
                lines.append(["  paper", *map(str, published), "", ""])
            if not result.reliable:
                notes.append(f"The {name} result is unreliable. {result.message}")
        header = ["posterior mean", "intercept", "npreg", "glu", "bmi", "age", "log evidence", "perplexity"]
        return "\n".join([text_table(header, lines), *notes])

    for which, rows in enumerate(choices):
        title = f"Pima, {rows} rows: 2 runs of {steps} steps of {samples:,} draws"
        yield _Experiment(title, compute, functools.partial(show, rows), (2 * which, 2 * which + 1))


def _compile(experiments: list[_Experiment], key: PRNGKeyArray) -> list[Callable]:
    """XLA compiles each program in a thread of its own while Python traces the next. The largest come first."""
    compiler_options = one_core_each() if jax.default_backend() == "cpu" else None
    pending = {}
    with ThreadPoolExecutor() as pool:
        for fn in dict.fromkeys(experiment.compute for experiment in reversed(experiments)):
            jitted = jax.jit(fn, compiler_options=compiler_options)
            lowered = at_once(jitted.lower, None, key, np.int32(0))
            pending[fn] = pool.submit(lowered.compile)
    return [pending[experiment.compute].result() for experiment in experiments]


def main(arguments: Sequence[str] | None = None) -> None:
    options = _parser().parse_args(arguments)
    start = time.perf_counter()
    _use_every_core()
    jax.config.update("jax_enable_x64", options.precision == "float64")
    devices = jax.local_devices()
    print(f"Devices: {len(devices)} x {devices[0].device_kind}; JAX {jax.__version__}; {options.precision}", flush=True)

    experiments = list(_experiments(options))
    key = jax.random.key(options.seed)
    programs = _compile(experiments, key)
    print(f"Compiled everything in {time.perf_counter() - start:.1f} s", flush=True)

    for experiment, program in zip(experiments, programs, strict=True):
        began = time.perf_counter()
        outcomes = [jax.device_get(program(key, np.int32(case))) for case in experiment.cases]
        print(f"\n{experiment.title}; ran in {time.perf_counter() - began:.1f} s")
        print(experiment.show(*outcomes), flush=True)
    print(f"\nTotal: {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main()
