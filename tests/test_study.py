import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from distributed import Client

import bsem_pymc as bs
from bsem_pymc.papers import klein_bootstrap
from tests import models

TRUTH = {"a[Intercept]": 1, "a[x]": 2, "Sigma": 1}


def slope(data, rng):
    time.sleep(0.01)
    return {"slope": data.a.cov(data.x) / data.x.var(), "noise": rng.random()}


def study(count=12, **options):
    options = {"analyse": slope, "executor": "serial", "random_seed": 1} | options
    return bs.run_study(bs.System("a ~ x", models.simulated()), TRUTH, count, **options)


def test_results_do_not_depend_on_the_executor():
    def run(executor):
        return klein_bootstrap.experiment(6, 200, executor=executor, random_seed=1).results

    serial = run("serial")
    assert serial.xs(("direct", "mean"), level=(1, 2))["wages"].is_unique
    with (
        ThreadPoolExecutor(1) as threads,
        Client(
            n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as client,
    ):
        for executor in (None, threads, client):
            pd.testing.assert_frame_equal(run(executor), serial, check_exact=True)


def test_a_killed_study_resumes(tmp_path):
    path = tmp_path / "study.jsonl"
    process = subprocess.Popen(
        [
            sys.executable,
            "-c",
            f"from tests.test_study import study; study(10**5, checkpoint={str(path)!r})",
        ]
    )
    try:
        while process.poll() is None and not (path.exists() and path.read_text().count("\n") > 5):
            time.sleep(0.01)
    finally:
        process.kill()
        process.wait()
    path.write_bytes(path.read_bytes()[:-9])  # As if the kill had cut a record short.
    lines = path.read_text().count("\n")
    pd.testing.assert_frame_equal(
        study(lines + 5, checkpoint=path, random_seed=None).results, study(lines + 5).results
    )
    assert path.read_text().count("\n") == lines + 6
    with pytest.raises(bs.ModelError, match="another study"):
        study(checkpoint=path, random_seed=2)


@pytest.mark.parametrize("executor", ["serial", None])
def test_a_failed_replication_loses_no_other(executor):
    whole = study(5).results

    def fussy(data, rng, unlucky=whole.loc[(3, "noise"), "value"]):
        result = {"slope": data.a.cov(data.x) / data.x.var(), "noise": rng.random()}
        if result["noise"] == unlucky:
            return os._exit(1) if executor is None else 1 / 0
        return result

    with pytest.warns(bs.ModelWarning, match="1 of 5 replications failed"):
        partial = study(5, analyse=fussy, executor=executor)
    assert list(partial.failures) == [3]
    pd.testing.assert_frame_equal(partial.results, whole.drop(3, level=0))
