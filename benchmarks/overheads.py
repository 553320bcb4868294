"""What is spent around the sampling: in `pm.sample`, and in starting a process."""

import os
import subprocess
import sys
import tempfile

import numpy as np
import pandas as pd
import pymc as pm
from pymc.step_methods.compound import BlockedStep

from benchmarks import cases
from bsem_pymc.papers import klein_bootstrap
from bsem_pymc.samplers.registry import reliable_methods


class Empty(BlockedStep):
    def __init__(self, vars, **_):
        self.vars, self.var_names = vars, tuple(value.name for value in vars)

    def step(self, point):
        return point, [{}]


def _per_draw(empty, ours, draws):
    """The empty steps' seconds, and the ratio of ours to that, taking turns."""
    options = {"chains": 1, "cores": 1, "quiet": True, "compute_convergence_checks": False}
    times = [
        [
            pm.sample(draws, tune=0, step=steps, **options)["posterior"].attrs["sampling_time"]
            for steps in (empty, ours)
        ]
        for _ in range(6)
    ]
    base, other = np.transpose(times[1:])
    return np.median(base) / draws, np.median(other / base)


def steps():
    """Each sampler against as many empty steps, on the same model."""
    grunfeld, klein, two_step = (
        cases.example("grunfeld"),
        cases.example("klein"),
        klein_bootstrap.two_step(),
    )
    budget = cases.example("budget_uk")
    for name, model, makers in (
        (
            "Grunfeld",
            grunfeld.to_pymc(),
            {m: lambda m=m: grunfeld.step(m) for m in reliable_methods(grunfeld._posterior)},
        ),
        (
            "Klein",
            klein.to_pymc(),
            {m: lambda m=m: klein.step(m) for m in reliable_methods(klein._posterior)},
        ),
        (
            "Set of SURs",
            budget.to_pymc(),
            {m: lambda m=m: budget.step(m) for m in ("gibbs", "collapsed", "metropolis")},
        ),
        (
            "Klein, two-step",
            two_step.to_pymc(),
            {m: lambda m=m: two_step.step(m) for m in ("bootstrap", "direct")},
        ),
    ):
        with model:
            for method, make in makers.items():
                ours = make()
                empty, ratio = _per_draw([Empty(step.vars) for step in ours], ours, 10_000)
                yield {
                    "Model": name,
                    "Steps": method,
                    "Empty, µs": f"{empty * 1e6:.1f}",
                    "Ratio": f"{ratio:.2f}",
                    "At most 3, aim 1.5": cases.verdict(ratio, 3, 1.5, at_most=True),
                }


def process():
    def run(*arguments, **environment):
        subprocess.run(
            [sys.executable, *arguments],
            check=True,
            capture_output=True,
            env=os.environ | environment,
        )

    def row(what, seconds, must, aim=None):
        ratio = seconds / baseline
        return {
            "Task": what,
            "Seconds": f"{seconds:.2f}",
            "Ratio to importing PyMC": f"{ratio:.2f}",
            "Verdict": cases.verdict(ratio, must, aim, at_most=True),
        }

    command = ("-m", "bsem_pymc.cli", "fit", "--example", "klein")
    run(*command)
    baseline, _, ratio = cases.paired_seconds(
        lambda: run("-c", "import pymc"), lambda: run(*command)
    )
    yield row("`bsem fit --example klein`, warm; at most 3, aim 1.5", ratio * baseline, 3, 1.5)
    with tempfile.TemporaryDirectory() as empty:
        seconds = cases.median_seconds(lambda: run(*command, NUMBA_CACHE_DIR=empty), 1)
    yield row("The same, with compilation; under 60 s", seconds, 60 / baseline)
    klein = cases.example("klein")
    idata = klein.fit(random_seed=1, progressbar=False)
    future = pd.DataFrame(
        {
            "year": range(1942, 1982),
            "trend": range(11, 51),
            "gov_spending": 13.8,
            "taxes": 11.6,
            "gov_wages": 8.5,
        }
    )
    yield row(
        "Klein forecast, 40 periods × 10,000 draws; at most 1",
        cases.median_seconds(lambda: klein.forecast(idata, future)),
        1,
    )
