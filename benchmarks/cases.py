"""The models that are timed. All data but Klein's, Mroz's and inflation is simulated."""

import time

import numpy as np
import pandas as pd

import bsem_pymc as bs
from bsem_pymc.model_file import read_example


def median_seconds(function, runs=5):
    times = []
    for _ in range(runs):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def paired_seconds(first, second, runs=7):
    """The two medians and the median ratio of second to first.

    Taking turns evens out slow spells.
    """
    times = np.array(
        [[median_seconds(function, 1) for function in (first, second)] for _ in range(runs)]
    )
    return *np.median(times, axis=0), np.median(times[:, 1] / times[:, 0])


def verdict(ratio, must, aim=None, *, at_most=False):
    def meets(target):
        return ratio <= target if at_most else ratio >= target

    return (
        "MISSED"
        if not meets(must)
        else "met"
        if aim is None
        else "aim met"
        if meets(aim)
        else "met, aim missed"
    )


def sur_data(rows, equations, terms, *, shared=False, groups=1):
    """Columns y0, y1, ... and x0_1, x0_2, ...; with `shared`, all equations use the first's."""
    rng, columns, lines = np.random.default_rng(0), {}, []
    common = rng.standard_normal(rows)
    for g in range(equations):
        names = [f"x{0 if shared else g}_{k}" for k in range(1, terms)]
        for name in names:
            columns.setdefault(name, rng.standard_normal(rows))
        columns[f"y{g}"] = (
            1
            + sum(columns[name] for name in names)
            + 0.6 * common
            + 0.8 * rng.standard_normal(rows)
        )
        lines.append(f"y{g} ~ {' + '.join(names)}")
    return lines, pd.DataFrame(
        columns | ({"group": np.arange(rows) % groups} if groups > 1 else {})
    )


def with_bayesm_priors(equations, data, **options):
    """Normal(0, 10) on every coefficient, and an inverse Wishart with G + 3 degrees of freedom."""
    structure = bs.System(equations, data, **options)._spec
    priors = dict.fromkeys(structure.coefficients.names, "Normal(0, 10)")
    return bs.System(
        equations,
        data,
        priors=priors | {"Sigma": f"InverseWishart({structure.size + 3}, 1)"},
        **options,
    )


def example(name, **changes):
    file, data = read_example(name)
    return bs.System(data=data, **file.arguments | changes)


def households():
    from bsem_pymc.papers import equivalence_scales

    data, truth = equivalence_scales.simulate(random_seed=0)
    return equivalence_scales.system(data, truth["good"].values, income="income", household="type")


def hours_and_wage():
    """Mroz's labour supply and wage offer, as equations and data."""
    equations = """
    hours ~ lwage + educ + age + kidslt6 + nwifeinc
    lwage ~ hours + educ + exper + I(exper**2)
    """
    return equations, bs.datasets.load("mroz").query("inlf == 1")
