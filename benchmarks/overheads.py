"""What our steps add to a draw of `pm.sample`."""

import numpy as np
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
