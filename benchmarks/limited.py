"""Censored and binary outcomes: speed beside R's samplers, growth with the rows, and coverage."""

import time
from functools import partial

import numpy as np
import pandas as pd

import bsem_pymc as bs
from benchmarks import cases, peers, speed, waits, wide

_MROZ = "nwifeinc + educ + exper + I(exper**2) + age + kidslt6"


def _with_peers_priors(equations, data, sigma=None, **options):
    """A normal of standard deviation 10,000 on each coefficient."""
    names = bs.System(equations, data, **options)._spec.coefficients.names
    priors = dict.fromkeys(names, "Normal(0, 1e4)") | ({"Sigma": sigma} if sigma else {})
    return bs.System(equations, data, priors=priors, **options)


def against_r():
    if not peers.has_r():
        print("Skipped: install r-cran-bayesm, r-cran-mcmcpack and libopenblas0-serial.")
        return
    women = bs.datasets.load("mroz")
    tobit = _with_peers_priors(
        f"hours ~ {_MROZ}", women, "InverseGamma(2, 0.5)", censored={"hours": (0, None)}
    )
    probit = _with_peers_priors(f"inlf ~ {_MROZ}", women, binary=["inlf"])
    for case, model in (("Tobit", tobit), ("Probit", probit)):
        theirs = partial(peers.run_r, f"MCMC{case.lower()}", model, 10_000)
        yield speed.against_peer(f"{case}, Mroz", "MCMCpack", model, theirs, 3, 10)

    equations, data = cases.sur_data(1000, 3, 3)
    binary = ["y0", "y1", "y2"]
    data[binary] = data[binary] > 1
    model = _with_peers_priors(equations, data, "InverseWishart(6, 6)", binary=binary)
    theirs = partial(peers.run_r, "rmvpGibbs", model, 10_000)
    # Its prior is on the coefficients before they are scaled, so the posteriors differ a little.
    yield speed.against_peer("Three probits, 1,000 rows", "bayesm", model, theirs, 5, 10, 0.25)


def households(rows):
    """Six simulated shares, of which from a tenth to four fifths are zeros."""
    rng = np.random.default_rng(0)
    adults, children = 1 + rng.poisson(0.9, rows), rng.poisson(0.7, rows)
    total = np.exp(9.5 + 0.25 * adults + 0.1 * children + rng.normal(0, 0.6, rows))
    x = np.column_stack([np.log(total) - 10, adults - 2, children - 0.7])
    errors = rng.standard_normal((rows, 6)) + 0.6 * rng.standard_normal((rows, 1)) * [
        1,
        1,
        -1,
        1,
        -1,
        1,
    ]
    latent = [1.6, 0.9, 0.4, 0, -0.5, -1.1] + x @ rng.normal(0, 0.3, (3, 6)) + errors
    data = pd.DataFrame(0.03 * latent.clip(0), columns=[f"w{k}" for k in range(6)])
    lines = [f"{share} ~ log(total) + adults + children" for share in data]
    options = {"censored": dict.fromkeys(data, (0, None))}
    return lines, data.assign(total=total, adults=adults, children=children), options


def shares():
    small, large = (wide.Fit(households(rows)) for rows in (2000, 20_000))
    small()
    case = "Six censored shares, 20,000 households"
    yield large.row(case, "importing PyMC", waits.import_pymc, 30, 10, runs=1)
    sweeps = {"draws": 500, "tune": 100, "thin": 1}
    fits = [partial(each.model.fit, progressbar=False, **sweeps) for each in (small, large)]
    yield waits.time_row("As many sweeps of those", "of 2,000 households", *fits, 13, 10)


def _people(rng, rows):
    """Correlated regressors, a skewed one, and a dummy."""
    age, ability = rng.uniform(25, 60, rows), rng.standard_normal(rows)
    school = np.round(12 + 2 * ability + rng.normal(0, 1.5, rows))
    data = {"age": age, "school": school, "income": np.exp(rng.normal(3 + 0.3 * ability, 0.5))}
    data |= {"city": 1.0 * (rng.random(rows) < 0.3), "z": rng.standard_normal(rows)}
    return pd.DataFrame(data | {f"c{k}": rng.normal(0.5 * ability, 1) for k in range(12)})


_SLOPES = {"age": 0.12, "I(age ** 2)": -0.0016, "school": 0.15, "log(income)": -0.4, "city": 0.4}


def _sample(name, rng):
    """The equations, data and options of a design, and its true parameters."""
    kind, rows, share = DESIGNS[name]
    data, rho, right = _people(rng, rows), 0.5, " + ".join(_SLOPES)
    x = [data.age, data.age**2, data.school, np.log(data.income), data.city]
    index, (e, v) = np.array(list(_SLOPES.values())) @ x, rng.standard_normal((2, rows))
    v, truth = rho * e + np.sqrt(1 - rho**2) * v, {f"y[{k}]": b for k, b in _SLOPES.items()}
    lines, options = [f"y ~ {right}"], {}
    if "strong" in kind:
        index, truth = 6 * index, {name: 6 * slope for name, slope in truth.items()}
    if "instrument" in kind:
        data["x"] = 0.1 * data.school + 0.35 * data.z + v
        lines[0] += " + x" + "".join(f" + c{k}" for k in range(12))
        index, truth["y[x]"] = index - 0.5 * data.x, -0.5
        options = {"endogenous": ["x"], "instruments": ["z"]}
    if kind in ("selection", "treatment"):
        lines[0], index, truth["y[z]"] = f"{lines[0]} + z", index + 0.7 * data.z, 0.7
    truth["y[Intercept]"] = -np.quantile(
        np.array(index) + rng.standard_normal((50, rows)), 1 - share
    )
    latent = truth["y[Intercept]"] + index + e
    if "tobit" in kind:
        data["y"], options["censored"], truth["Sigma[y, y]"] = latent.clip(0), {"y": (0, None)}, 1
    else:
        data["y"], options["binary"] = latent > 0, ["y"]
    if kind in ("selection", "treatment"):
        data["w"] = 1 + 0.1 * data.school + 0.5 * data.y * (kind == "treatment") + v
        truth |= {"w[school]": 0.1, "Sigma[y, w]": rho}
        lines.append("w ~ school + age" + " + y" * (kind == "treatment"))
    if kind == "selection":
        data["w"], options["missing"], truth["w[Intercept]"] = data.w.where(data.y), "keep", 1
    if kind == "treatment":
        truth["w[y]"] = 0.5
    if kind == "two tobits":
        data["w"], options["censored"]["w"] = (0.2 * data.school - 3.3 + v).clip(0), (0, None)
        truth |= {"w[school]": 0.2, "Sigma[y, w]": rho}
        lines.append("w ~ school + age")
    return lines, data, options, truth


# The kind, the rows, and the share of them in which y is above 0.
DESIGNS = {
    "Tobit, 40% censored": ("tobit", 200, 0.6),
    "Tobit, 80% censored": ("tobit", 300, 0.2),
    "Two Tobits, 80% censored": ("two tobits", 400, 0.2),
    "Probit, half ones": ("probit", 200, 0.5),
    "Probit, 5% ones": ("probit", 600, 0.05),
    "Probit that predicts 9 rows in 10": ("probit, strong", 300, 0.5),
    "Heckman's selection": ("selection", 500, 0.55),
    "A binary treatment": ("treatment", 500, 0.4),
    "Probit with an instrument and 17 controls": ("probit, instrument", 600, 0.5),
    "Tobit with an instrument and 17 controls": ("tobit, instrument", 600, 0.5),
}


def covered(name, seed):
    lines, data, options, truth = _sample(name, np.random.default_rng(seed))
    model = bs.System(lines, data, **options)
    idata = model.fit(draws=500, chains=2, random_seed=seed, progressbar=False)
    draws = model._names.table(idata["posterior"].to_dataset())
    return {name: 0.05 < (draws[name] < value).mean() < 0.95 for name, value in truth.items()}


def coverage(samples=300):
    """Of the default prior's 90% intervals."""
    for name in DESIGNS:
        began = time.perf_counter()
        shares = pd.DataFrame([covered(name, seed) for seed in range(samples)]).mean()
        yield {
            "Design": name,
            "Mean": f"{shares.mean():.2f}",
            "Lowest": f"{shares.min():.2f}, {shares.idxmin()}",
            "Seconds": f"{time.perf_counter() - began:.0f}",
            "Verdict": cases.verdict(shares.min(), 0.85),
        }
