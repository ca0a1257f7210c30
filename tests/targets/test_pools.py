import json
import math
from pathlib import Path

import pytest
from launching import launch

SCRIPT = Path(__file__).parents[1] / "pool_script.py"


def run(kind, folder):
    if kind == "mpi":
        return launch("-m", "mpi4py.futures", SCRIPT, kind, folder, ranks=3)
    return launch(SCRIPT, kind, folder)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    ["executor", *(pytest.param(kind, marks=pytest.mark.lengthy) for kind in ("multiprocessing", "dask", "mpi"))],
)
def test_a_worker_dies_and_a_new_pool_finishes_the_work(kind, tmp_path):
    if kind == "dask":
        pytest.importorskip("distributed")
    (tmp_path / "fatal").touch()
    died = run(kind, tmp_path)
    assert died.returncode != 0 and (tmp_path / "doomed").exists(), died.stderr
    if kind != "mpi":  # whose launcher ends every process, and says so itself
        assert "A worker of the black box's pool died" in died.stderr and "holds the work so far" in died.stderr
    for name in ("fatal", "doomed"):
        (tmp_path / name).unlink()
    done = run(kind, tmp_path)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout.splitlines()[-1])
    assert abs(found["log_z"] - math.log(2 * math.pi)) < 5 * found["error"]
    assert found["workers"] > 0 and found["first"] > 1000
