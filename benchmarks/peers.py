"""The peers: R's compiled samplers, and PyMC models as a competent user would write them.

A run takes a seed, and returns the seconds taken and the draws as (chain, draw, coefficient).
"""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

import bsem_pymc as bs


def has_r():
    command = ["Rscript", "-e", "library(bayesm); library(MCMCpack)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def run_r(sampler, model, draws, seed):
    layout = model._spec.layout
    matrix = layout.matrix()
    with tempfile.TemporaryDirectory() as folder:
        for g, equation in enumerate(layout.equations):
            np.savetxt(
                f"{folder}/equation{g:02}.csv",
                matrix[:, [equation.left, *equation.columns]],
                delimiter=",",
            )
        command = [
            "Rscript",
            Path(__file__).with_name("peers.R"),
            sampler,
            folder,
            str(draws),
            str(seed),
        ]
        seconds = float(subprocess.run(command, capture_output=True, check=True).stdout)
        return seconds, np.fromfile(f"{folder}/draws").reshape(1, draws, -1)


def nuts(model, draws):
    """The run of a model, whose compilation is not timed."""
    compiled = nutpie.compile_pymc_model(model)

    def run(seed):
        began = time.perf_counter()
        trace = nutpie.sample(
            compiled, draws=draws, tune=400, chains=1, cores=1, seed=seed, progress_bar=False
        )
        seconds = time.perf_counter() - began
        return seconds, trace["posterior"]["coefficients"].values.reshape(1, draws, -1)

    return run


def student_sur(system):
    """With the priors of `cases.with_bayesm_priors`."""
    layout = system._spec.layout
    matrix = layout.matrix()
    x = np.stack([matrix[:, e.columns] for e in layout.equations], axis=1)
    y = matrix[:, [e.left for e in layout.equations]]
    with pm.Model() as model:
        beta, nu = pm.Normal("coefficients", 0, 10, shape=x.shape[1:]), pm.Gamma("nu", 2, 0.1)
        scale = bs.InverseWishart("Sigma", y.shape[1] + 3, np.eye(y.shape[1]))
        pm.MvStudentT("y", nu=nu, mu=(x * beta).sum(axis=-1), scale=scale, observed=y)
    return model


def generative(system):
    with system.to_pymc(generative=True) as model:
        pm.Deterministic("coefficients", pt.concatenate([model[n] for n in system._names.terms]))
    return model
