"""What each fault in the errors does, how often `check` finds it, and whether its remedy works.

All samples are simulated. The slope of x in y's equation is 0.5, and z1 to z3 are instruments.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from loky import get_reusable_executor
from scipy import signal

import bsem_pymc as bs
from benchmarks import cases, coverage

_EQUATION, _SLOPE = "y ~ x + w", 0.5
_IV = {"endogenous": ["x"], "instruments": ["z1", "z2", "z3"]}
_POOLED = {"groups": "g", "varying": ["Intercept", "y[x]"], "pooling": "partial"}
_GROUP_SIZE = 6


def _sample(rng, fault, rows=300):
    group, groups = np.arange(rows) // _GROUP_SIZE, rows // _GROUP_SIZE
    noise, slope, effect = rng.standard_normal((6, rows)), _SLOPE, 0.0
    if fault == "autocorrelation":
        noise[:5] = 0.6 * signal.lfilter([1], [1, -0.8], noise[:5])
    if fault == "clusters":
        noise = (noise + 1.5 * rng.standard_normal((6, groups))[:, group]) / 1.8
    if fault == "heavy tails":
        noise[4:] /= np.sqrt(rng.chisquare(2.5, rows) / 2.5)
    z1, z2, z3, w, e, v = noise
    if fault == "heteroskedasticity":
        e = e * (z1 + z2 + z3) ** 2 / 4
    if fault == "unit effects":
        effect = rng.standard_normal(groups)[group]
        z1 = z1 + effect
    if fault == "random slopes":
        slope = rng.normal(_SLOPE, 0.6, groups)[group]
    x = (z1 + z2 + z3) / 2 + 0.5 * e * (fault != "heteroskedasticity") + v
    y = slope * x + w + effect + e + 0.4 * z3 * (fault == "an invalid instrument")
    if fault == "outliers":
        y[np.argsort(z1 + z2 + z3)[-3:]] += 12
    data = pd.DataFrame({"y": y, "x": x, "w": w, "z1": z1, "z2": z2, "z3": z3, "g": group})
    if fault == "missing values":  # They depend on another left side, which every row has.
        other = z1 + z2 + z3 + 2 * e + rng.standard_normal(rows)
        data = data.assign(other=other, y=data.y.where(other < 0.5))
    return data


_TWO = {"equations": f"{_EQUATION} \n other ~ z1 + z2 + z3"}
# The check that should find it, its remedy in words, and the remedy's arguments.
_FAULTS = {
    "autocorrelation": ("autocorrelation", "`ar(1)`", {"equations": f"{_EQUATION} + ar(1)"}),
    "heteroskedasticity": ("heteroskedasticity", "`bootstrap()`", None),
    "heavy tails": ("heavy tails", '`errors="student"`', {"errors": "student"}),
    "outliers": ("outlying rows", '`errors="student"`', {"errors": "student"}),
    "clusters": ("dependence within groups", "`bootstrap(cluster=)`", None),
    "unit effects": ("dependence within groups", "`absorb=`", {"absorb": ["g"]}),
    "random slopes": ("dependence within groups", '`pooling="partial"`', _POOLED),
    "an invalid instrument": (
        "over-identification",
        "Make it a regressor",
        {"equations": f"{_EQUATION} + z3", "instruments": ["z1", "z2"]},
    ),
    "missing values": (None, '`missing="keep"`', _TWO | {"missing": "keep"}),
}


def _model(data, **options):
    return bs.System(data=data, **{"equations": _EQUATION} | _IV | options)


def _fit(model, rng):
    return model.fit(draws=500, tune=300, chains=2, cores=1, random_seed=rng, progressbar=False)


def _interval(model, idata):
    """Whether it holds the truth, and its width."""
    draws = model._names.table(idata["posterior"])
    low, high = np.quantile(draws.get("y[x]", draws.get("population_mean[y[x]]")), [0.05, 0.95])
    return low < _SLOPE < high, high - low


def _one_fault(fault, seed):
    (name, _, remedy), rng = _FAULTS[fault], np.random.default_rng(seed)
    data = _sample(rng, fault)
    plain = mended = _model(data, **_TWO if fault == "missing values" else {})
    idata = _fit(plain, rng)
    is_found = name in plain.check(idata, cluster=data.g).query("alarm")["check"].to_numpy()
    if remedy is None:
        better = plain.bootstrap(data.g if fault == "clusters" else None, random_seed=rng)
    else:
        better = _fit(mended := _model(data, **remedy), rng)
    return is_found, *_interval(plain, idata), *_interval(mended, better)


def _quietly(function, seed):
    with warnings.catch_warnings(action="ignore", category=bs.ModelWarning):
        return function(seed)


def _repeat(function, samples):
    runs = get_reusable_executor().map(partial(_quietly, function), range(samples), chunksize=20)
    return np.array(list(runs), float)


def remedies(samples=500):
    for fault, (name, words, _) in _FAULTS.items():
        found, plain, wide, mended, narrow = _repeat(partial(_one_fault, fault), samples).T
        yield {
            "Fault": fault.capitalize(),
            "Plain model covers": f"{plain.mean():.0%}",
            "`check` finds it": f"{found.mean():.0%}" if name else "It cannot",
            "Remedy": words,
            "Remedy covers": f"{mended.mean():.1%}",
            "Its width over the plain one": f"{np.median(narrow / wide):.2f}",
            "Target": cases.verdict(mended.mean(), 0.85),
        }


def _alarm(make, seed):
    rng = np.random.default_rng(seed)
    model = make(rng)
    return model.check(_fit(model, rng)).alarm.any()


def _right(fault, rows, options, rng):
    return _model(_sample(rng, fault, rows), **options)


def _simulated(design, rng):
    source = bs.System(design.equations, design.data)
    truth = dict.fromkeys(source._names.coefficient_names, 0.5) | design.truth
    return bs.System(design.equations, source.simulate(truth, random_seed=rng))


def false_alarms(samples=500):
    """How often a right model has any finding at all."""
    regression = {"equations": "y ~ z1 + z2 + w", "endogenous": None, "instruments": None}
    klein = cases.example("klein")._arguments.equations, bs.datasets.load("klein")
    makers = {
        "Regression, 30 rows": partial(_right, None, 30, regression),
        "Instruments, 300 rows in groups": partial(_right, None, 300, {"groups": "g"}),
        "Feedback, 200 rows, F 2": partial(_simulated, coverage.feedback(200, 2, 0.6)),
        "Klein's model": partial(_simulated, coverage.at_an_estimate("", klein, "3sls")),
    }
    for fault in ("autocorrelation", "heavy tails", "unit effects", "random slopes"):
        _, words, remedy = _FAULTS[fault]
        makers[f"Instruments, with {words}"] = partial(_right, fault, 300, remedy)
    for name, make in makers.items():
        yield {"Model": name, "Any alarm": f"{_repeat(partial(_alarm, make), samples).mean():.1%}"}
