"""The progress bar."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from .._inputs import as_flag
from .problem import Problem
from .state import Score, State
from .workspace import concatenate

_STAGES = {
    "survey": "surveying",
    "search": "finding modes",
    "widen": "annealing",
    "anneal": "annealing",
    "adapt": "adapting",
    "check": "checking",
    "draw": "drawing",
    "done": "done",
}


@contextlib.contextmanager
def progress_bar(wanted: bool | None, problem: Problem) -> Iterator[Callable[[State], None]]:
    """Yields a function that shows a state. The bar fills as the final draw nears the target ESS."""
    if not (_is_watched() if wanted is None else as_flag(wanted, "progress")):
        yield lambda state: None
        return
    from tqdm import tqdm

    with tqdm(total=round(problem.target_ess), bar_format="{desc} |{bar}| {elapsed}{postfix}") as bar:

        def show(state: State) -> None:
            facts = [f"{state.evaluations:,} evaluations"]
            if state.finals or state.history:
                score = Score.of(concatenate(state.finals)) if state.finals else state.history[-1].score
                facts = [
                    f"ESS {score.ess:,.0f}",
                    f"log Z {score.log_evidence:.3f} ± {score.log_evidence_se:.3f}",
                    *facts,
                ]
                bar.n = min(round(score.ess), bar.total) if state.finals else 0
            bar.set_description_str(f"{_STAGES[state.phase]:13}", refresh=False)
            bar.set_postfix_str(", ".join(facts))

        yield show


def _is_watched() -> bool:
    """In a terminal or a notebook."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())
