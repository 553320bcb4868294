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


def row(case, against, ours, theirs, ratio, must=None, aim=None):
    """A target that is above its aim is one of cost, so that less is better."""
    digits = ",.0f" if ratio >= 20 else ".2g" if ratio < 1 else ".1f"
    cells = {"Case": case, "Against": against, "Ours": ours, "Theirs": theirs}
    cells["Ratio"] = f"{ratio:{digits}}"
    if must is None:
        return cells | {"Must": "", "Aim": "", "Verdict": ""}
    return cells | {
        "Must": f"{'at most' if aim < must else 'at least'} {must:,}",
        "Aim": f"{aim:,}",
        "Verdict": verdict(ratio, must, aim, at_most=aim < must),
    }


def sur_data(rows, equations, terms, *, groups=1, nu=None):
    """Columns y0, y1, ... and x0_1, x0_2, ...; with Student t errors if `nu` is given."""
    rng, columns, lines = np.random.default_rng(0), {}, []
    common = rng.standard_normal(rows)
    scale = 1.0 if nu is None else np.sqrt(nu / rng.chisquare(nu, rows))
    for g in range(equations):
        names = [f"x{g}_{k}" for k in range(1, terms)]
        columns |= {name: rng.standard_normal(rows) for name in names}
        error = scale * (0.6 * common + 0.8 * rng.standard_normal(rows))
        columns[f"y{g}"] = 1 + sum(columns[name] for name in names) + error
        lines.append(f"y{g} ~ {' + '.join(names)}")
    if groups > 1:
        columns["group"] = np.arange(rows) % groups
    return lines, pd.DataFrame(columns)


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
