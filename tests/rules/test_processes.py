"""No working folder, kind of worker, race or Ctrl-C can crash Python or run a stray file."""

import os
import signal
import subprocess
import sys
import time

import pytest

pytestmark = pytest.mark.long
FIT = """
import sys, bsem_pymc as bs
equations = ["consumption ~ income", "income = consumption + investment"]
model = bs.System(equations, bs.datasets.load("haavelmo"))
print(flush=True)
try:
    model.fit(random_seed=1, progressbar=False)
except KeyboardInterrupt:
    pass
print(round(float(model.evaluate(model.fit(random_seed=1), "consumption[income]").median()), 1))
"""
STUDY = """
import multiprocessing, bsem_pymc as bs

def study(_=None):
    model = bs.System("consumption ~ income", bs.datasets.load("haavelmo"))
    truth = {"consumption[Intercept]": 80, "consumption[income]": 0.7, "Sigma": 50}
    return len(bs.run_study(model, truth, 2, analyse=lambda d, _: d.mean()).failures)

if __name__ == "__main__":
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.map(study, [0])[0], study())
"""


def start(script, folder, **environment):
    """In a folder whose files are named like Python's own modules."""
    for name in ("pickle", "random", "gc", "signal", "loky"):
        (folder / f"{name}.py").write_text("open('ran', 'w')")
    command, environment = [sys.executable, "-P", "-c", script], os.environ | environment
    return subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True)


@pytest.mark.skipif(sys.platform != "linux", reason="It sends signals.")
def test_two_first_runs_at_once_of_which_one_is_interrupted(tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    runs = [start(FIT, tmp_path, PYTHONHASHSEED=seed, **cache) for seed in "12"]
    runs[0].stdout.readline()
    time.sleep(2)  # It is compiling by then.
    runs[0].send_signal(signal.SIGINT)
    assert [run.communicate()[0].split() for run in runs] == [["0.7"]] * 2
    files = {path: path.stat().st_mtime for path in (tmp_path / "cache").rglob("*.nbc")}
    assert start(FIT, tmp_path, PYTHONHASHSEED="3", **cache).communicate()[0].split() == ["0.7"]
    assert files == {path: path.stat().st_mtime for path in files}
    assert not (tmp_path / "ran").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="It forks.")
def test_a_study_runs_in_a_daemon_and_beside_stray_files(tmp_path):
    assert start(STUDY, tmp_path).communicate()[0].split() == ["0", "0"]
    assert not (tmp_path / "ran").exists()
