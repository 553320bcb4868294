"""Models and data that several test files use."""

import numpy as np
import pandas as pd

import bsem_pymc as bs
from bsem_pymc.model_file import read_example

SIGN = "ignore:The sign kept for det"
FAR = "ignore:The full-information answer"
MOVED = "ignore:The default prior, and not the data"
SHORT = "ignore:Fixed effects bias"
KLEIN_INSTRUMENTS = ["lag(capital)", "lag(output)", "trend", "gov_wages", "gov_spending", "taxes"]


def example(name, data=None, **changes):
    if name == "hours":
        equations = """
        hours ~ lwage + educ + age + kidslt6 + nwifeinc
        lwage ~ hours + educ + exper + I(exper**2)
        """
        return bs.System(equations, bs.datasets.load("mroz").query("inlf == 1"), **changes)
    file, bundled = read_example(name)
    if name == "mroz":
        bundled = bundled.dropna()
    return bs.System(data=bundled if data is None else data, **file.arguments | changes)


def bounded_klein():
    slopes = [name for name in example("klein")._names.coefficient_names if "Intercept" not in name]
    bounds = [f"-1 < {name} < 0" if "capital" in name else f"0 < {name} < 1" for name in slopes]
    return example("klein", default_prior="diffuse", restrictions=bounds)


def klein_consumption(kind=bs.System, **options):
    equation = "consumption ~ profits + lag(profits) + wages"
    data = bs.datasets.load("klein")
    return kind(
        equation, data, endogenous=["profits", "wages"], instruments=KLEIN_INSTRUMENTS, **options
    )


def simulated(rows=60, seed=0):
    """Three correlated responses, regressors, three groups of unequal size, and weights."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((rows, 4)) + 2, columns=["x", "z", "v", "u"])
    data["g"] = np.array(["p", "q", "r"])[
        np.searchsorted([0.25, 0.6], np.arange(rows) / rows, side="right")
    ]
    data["w"] = rng.uniform(0.3, 3, rows)
    e = rng.standard_normal((rows, 3)) @ [[1, 0.6, 0.3], [0, 0.8, 0.2], [0, 0, 0.7]]
    data["a"] = 1 + 0.5 * data.x + data.u + e[:, 0]
    data["b"] = 0.3 * data.a + data.z - data.v + e[:, 1]
    data["c"] = 0.5 * data.x + e[:, 2]
    data["total"] = data.a + data.b + data.v
    return data


def z(count):
    return [f"z{k}" for k in range(1, count + 1)]


def many_instruments(rows, count, regressors=1, concentration=50.0):
    """y depends on w and on x1, x2 and so on, which each have this concentration parameter."""
    rng = np.random.default_rng([rows, count])
    data = pd.DataFrame(rng.standard_normal((rows, count + 2)), columns=[*z(count), "w", "y"])
    error = data.y.copy()
    for i in range(1, regressors + 1):
        direction = rng.standard_normal(count)
        fit = data[z(count)] @ direction * np.sqrt(concentration / rows / (direction @ direction))
        data[f"x{i}"] = fit + 0.7 * error + 0.7 * rng.standard_normal(rows)
        data["y"] += 0.5 * data[f"x{i}"]
    return data


_SET = {"equations": "a ~ x + u \n b ~ z + v", "groups": "g", "varying": ["Intercept", "b[z]"]}
_FEEDBACK = "a ~ b + x + u \n b ~ a + z + v"
SHAPES = {
    "regression": {
        "equations": "a ~ x + u",
        "priors": {"a[x]": "Normal(0, 0.1)", "Sigma": "InverseGamma(2, 3)"},
    },
    "sur": {"equations": "a ~ x + u \n b ~ z + v \n c ~ 0 + x"},
    "shared": {
        "equations": "a ~ x + u \n b ~ z + v \n c ~ x",
        "restrictions": ["a[x] = c[x]", "b[z] + b[v] + a[u] = 1"],
    },
    "weights": {"equations": "a ~ x + u \n b ~ z + v", "weights": "w", "default_prior": "weak"},
    "set, common": _SET,
    "set, by group": _SET | {"covariance": "by_group"},
    "set, tied": _SET
    | {
        "covariance": "by_group",
        "default_prior": "weak",
        "restrictions": ["b[z, p] = b[z, q]", "a[Intercept] = b[Intercept]"],
    },
    "priors": {
        "equations": "a ~ x + u \n b ~ z + v",
        "derived": {"ratio": "a[x] / a[u]"},
        "priors": {
            "ratio": "Gamma(8, 10)",
            "b[z]": "StudentT(3, 0, 0.3)",
            "b[v]": "Laplace(0, 0.2)",
            "a[u]": "LogNormal(0, 0.3)",
        },
        "restrictions": ["a[x] * b[z] < 0.6", "b[v] > -0.9"],
    },
    "identity": {
        "equations": "a ~ total + x \n b ~ z + lag(b) \n total = a + b + v",
        "restrictions": ["stable"],
    },
    "feedback, shared": {"equations": _FEEDBACK, "restrictions": ["a[b] = b[a]"]},
    "feedback, groups": {
        "equations": _FEEDBACK,
        "groups": "g",
        "varying": ["Intercept"],
        "covariance": "by_group",
    },
    "feedback, varying": {"equations": _FEEDBACK, "groups": "g", "varying": ["Intercept", "a[b]"]},
    "instruments": {
        "equations": "b ~ a + z + v",
        "endogenous": ["a"],
        "instruments": ["x", "u"],
        "restrictions": ["b[a] < 0.4"],
    },
    "instruments, groups": {
        "equations": "b ~ a + z + v",
        "endogenous": ["a"],
        "instruments": ["x", "u"],
        "groups": "g",
        "varying": ["Intercept", "u"],
        "weights": "w",
    },
    "instruments, two equations": {
        "equations": "b ~ a + z + v \n c ~ a + x",
        "endogenous": ["a"],
        "instruments": ["u", "w", "x:u"],
        "priors": {"c[x]": "StudentT(4, 0.5, 0.5)"},
        "restrictions": ["b[z] + b[v] = 0", "b[z] > 0.9"],
    },
    "instruments, stated priors": {
        "equations": "b ~ a + z + v",
        "endogenous": ["a"],
        "instruments": ["x", "u", "w"],
        "priors": {"b[z]": "Normal(1, 0.2)", "b[a]": "Normal(0, 100)", "a[x]": "Laplace(0, 0.3)"},
    },
    "feedback, many instruments": {"equations": "a ~ b + x + u \n b ~ a + z * v * w"},
    "feedback, weak prior": {"equations": _FEEDBACK, "default_prior": "weak"},
    "linear terms": {
        "equations": [
            "diff(a) ~ I(b + c) + u + lag(a)",
            "b ~ offset(0.3 * a) + z + v",
            "c ~= x / 2",
        ],
        "restrictions": ["stable"],
    },
    "nonlinear": {"equations": "a ~ sum + x + u \n b ~ log(a + 20) + z + v \n sum = w * b + v"},
    "nonlinear, groups": {
        "equations": "b ~ sum + z + v \n a ~ x + u \n sum = a + w * b / 5",
        "groups": "g",
        "varying": ["Intercept", "b[sum]"],
        "weights": "w",
        "default_prior": "weak",
    },
    "uncorrelated": {
        "equations": _FEEDBACK,
        "correlated": False,
        "groups": "g",
        "varying": ["Intercept"],
        "covariance": "by_group",
    },
    "uncorrelated, unequal": {"equations": "a ~ b + x + u + z \n b ~ a", "correlated": False},
    "uncorrelated, unequal, groups": {
        "equations": "a ~ b + x + u \n b ~ a",
        "correlated": False,
        "groups": "g",
        "varying": ["Intercept", "b[a]"],
        "covariance": "by_group",
    },
    "recursive, shrunk": {
        "equations": "a ~ lag(a, 1:2) + lag(b) \n b ~ a + lag(b, 1:2)",
        "correlated": False,
        "shrinkage": 0.3,
        "priors": {"Sigma": "InverseGamma(2, 1)"},
    },
    "reduced form, shrunk": {
        "equations": "a ~ lag(a, 1:2) + lag(b) + x \n b ~ lag(a, 1:2) + lag(b)",
        "shrinkage": 0.3,
    },
}


def shape(name):
    return bs.System(data=simulated(), **SHAPES[name])


def panel(units, periods, seed=0, share=0.85):
    """Unbalanced. x is endogenous in y's equation, and z is its instrument."""
    rng, rows = np.random.default_rng(seed), units * periods
    data = pd.DataFrame({"unit": np.arange(rows) // periods, "t": np.arange(rows) % periods})
    effect = rng.standard_normal(units)[data.unit] + rng.standard_normal(periods)[data.t]
    z, w, e, v = rng.standard_normal((4, rows))
    x = z + effect + 0.6 * e + v
    data = data.assign(z=z, w=w, x=x, y=0.5 * x - w + effect + e, size=rng.uniform(0.5, 2, rows))
    return data[rng.random(rows) < share].reset_index(drop=True)


def with_gaps(rows=120):
    """`simulated`, as six units over time, with some of c missing."""
    data = simulated(rows).assign(g=np.arange(rows) * 6 // rows, t=np.arange(rows) % (rows // 6))
    data["a"] += np.random.default_rng(1).standard_t(3, rows) / 2 + data.g / 3
    return data.assign(c=data.c.mask(np.arange(rows) % 7 == 3))


_POOLED = {"varying": ["Intercept", "x"], "pooling": "partial"}
_INSTRUMENTS = {"endogenous": ["a"], "instruments": ["x", "u"]}
WITH_FEATURES = {
    "student": {"equations": "a ~ x + u \n b ~ z + v", "errors": "student", "weights": "w"},
    "student, feedback": {"equations": _FEEDBACK, "errors": "student", "covariance": "by_group"},
    "student, instruments": {"equations": "b ~ a + z + v", "errors": "student", **_INSTRUMENTS},
    "student, nonlinear": SHAPES["nonlinear"] | {"errors": "student"},
    "ar": {
        "equations": "a ~ x + u + ar(1:2) \n b ~ z + v + ar(1)",
        "restrictions": ["a[ar(1)] = b[ar(1)]"],
    },
    "ar, feedback": {"equations": _FEEDBACK + " + ar(1)"},
    "ar, instruments": {"equations": "b ~ a + z + v + ar(1)", **_INSTRUMENTS},
    "ar, absorb": {"equations": "a ~ x + u + ar(1)", "absorb": ["g"]},
    "pooling": {"equations": "a ~ x + u \n b ~ z + v", **_POOLED},
    "pooling, feedback": {"equations": _FEEDBACK, **_POOLED, "varying": ["a[Intercept]", "a[b]"]},
    "pooling, instruments": {"equations": "b ~ a + z + v", **_INSTRUMENTS, **_POOLED},
    "missing": {"equations": "a ~ x + u \n c ~ a + x", "missing": "keep"},
    "missing, instruments": {"equations": "c ~ a + x", "missing": "keep", **_INSTRUMENTS},
    "absorb, feedback": {"equations": _FEEDBACK, "absorb": ["g", "t"], "weights": "w"},
    "student, structural VAR": {
        "equations": "a ~ lag(a) + lag(b) + x \n b ~ a + lag(a) + lag(b) + ar(1)",
        "errors": "student",
        "correlated": False,
        "shrinkage": 0.3,
    },
    "together": {
        "equations": _FEEDBACK + " + ar(1) \n c ~ x",
        "errors": "student",
        "missing": "keep",
        **_POOLED,
        "varying": ["a[Intercept]"],
    },
}


def with_features(name, **changes):
    return bs.System(data=with_gaps(), groups="g", time="t", **WITH_FEATURES[name] | changes)


def labour_market(rows=150, lags=2, **options):
    """Supply and demand with the same lags, as in Baumeister and Hamilton (2015). Simulated."""
    shocks, y = (
        np.random.default_rng(0).standard_normal((rows, 2)) * [0.6, 0.3],
        np.zeros((rows, 2)),
    )
    for t in range(1, rows):
        y[t] = np.linalg.solve([[1, 0.5], [1, -0.4]], shocks[t] + 0.6 * y[t - 1, 0])
    right = f"n ~ w + lag(n, 1:{lags}) + lag(w, 1:{lags})"
    usual = {
        "endogenous": ["w"],
        "correlated": False,
        "priors": {"demand[w]": "StudentT(3, -0.6, 0.6)", "supply[w]": "StudentT(3, 0.6, 0.6)"},
        "restrictions": ["demand[w] < 0", "supply[w] > 0"],
    }
    data = pd.DataFrame(y, columns=["n", "w"])
    return bs.System([f"demand: {right}", f"supply: {right}"], data, **usual | options)
