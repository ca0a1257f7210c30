"""The progress bar."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from .._base.inputs import as_flag
from .budget import Budget
from .schedule import Work


@contextlib.contextmanager
def progress_bar(wanted: bool | None, budget: Budget) -> Iterator[Callable[[Work], None]]:
    """Yields a function that shows the work so far. The bar fills as the final draw nears the target ESS."""
    if not (_is_watched() if wanted is None else as_flag(wanted, "progress")):
        yield lambda *_: None
        return
    from tqdm import tqdm

    with tqdm(total=round(budget.target_ess), bar_format="{desc} |{bar}| {elapsed}{postfix}") as bar:

        def show(work: Work) -> None:
            facts, (_, _, fit, checked, drawn) = f"{budget.spent:,} evaluations", work
            if score := drawn.score if drawn else fit.scores[-1] if fit and fit.scores else None:
                facts = f"ESS {score.ess:,.0f}, log Z {score.log_evidence:.3f} ± {score.log_evidence_se:.3f}, {facts}"
                bar.n = min(round(score.ess), bar.total) if drawn else 0
            stage = "finding modes" if not fit else "checking" if fit.good_enough else "fitting"
            bar.set_description_str(f"{'drawing' if checked else stage:13}", refresh=False)
            bar.set_postfix_str(facts)

        yield show


def _is_watched() -> bool:
    """In a terminal or a notebook."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())
