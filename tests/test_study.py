import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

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


def old_study(name, file, folder, count, changes=None, **options):
    """Resume a checkpoint of format 1. In the first release, "auto" meant the weak prior."""
    model = models.example(name, **changes or {})
    truth = dict(model.estimate("2sls")["estimate"].round(3), Sigma=[[4, 1], [1, 4]])
    path = shutil.copy(Path(__file__).parent / "files" / f"checkpoint_1_{file}.jsonl", folder)
    return bs.run_study(model, truth, count, checkpoint=path, executor="serial", **options).results


@pytest.mark.parametrize(("name", "priors"), [("kmenta", {}), ("mroz", {"Sigma": "diffuse"})])
def test_an_old_checkpoint_resumes_under_its_own_prior(name, priors, tmp_path):
    with pytest.warns(bs.ModelWarning, match='default_prior="weak".*goes on under it'):
        resumed = old_study(name, name, tmp_path, 3)
    as_advised = old_study(name, name, tmp_path, 3, {"default_prior": "weak", "priors": priors})
    pd.testing.assert_frame_equal(resumed, as_advised)
    assert set(resumed.index.get_level_values("replication")) == {0, 1, 2}


def first_price(data, rng):
    return {"price": data.price.iloc[0]}


def test_an_old_checkpoint_with_its_own_analysis_names_the_argument(tmp_path):
    with pytest.raises(bs.ModelError, match='default_prior="weak"'):
        old_study("kmenta", "analysed", tmp_path, 3, analyse=first_price)
    weak = {"default_prior": "weak"}
    assert len(old_study("kmenta", "analysed", tmp_path, 3, weak, analyse=first_price)) == 3


def test_an_old_checkpoint_resumes_although_the_index_is_now_read(tmp_path):
    model = bs.System("consumption ~ lag(income)", bs.datasets.load("haavelmo").set_index("year"))
    truth = {"consumption[Intercept]": 80, "consumption[lag(income)]": 0.7, "Sigma": 50}
    path = shutil.copy(Path(__file__).parent / "files" / "checkpoint_1_indexed.jsonl", tmp_path)
    assert len(bs.run_study(model, truth, 3, checkpoint=path, executor="serial").results) == 9


def printed_prior(data, rng):
    return {"normals": str(models.example("kmenta", data)).count("Normal(mu=0,")}


def test_a_checkpoint_of_the_first_reference_prior_goes_on_under_it(tmp_path):
    with pytest.warns(bs.ModelWarning, match="earlier release, and goes on under its default"):
        resumed = old_study("kmenta", "reference", tmp_path, 2)
    assert set(resumed.index.get_level_values("replication")) == {0, 1}
    with pytest.warns(bs.ModelWarning, match="earlier release"):
        counts = old_study("kmenta", "reference_analysed", tmp_path, 2, analyse=printed_prior)
    assert list(counts["value"]) == [5, 5]
    assert printed_prior(None, None) == {"normals": 0}


def test_a_checkpoint_of_format_2_resumes(tmp_path):
    path = shutil.copy(Path(__file__).parent / "files" / "checkpoint_2.jsonl", tmp_path)
    pd.testing.assert_frame_equal(study(3, checkpoint=path).results, study(3).results)
