"""Simulation-based calibration (Talts et al. 2018), under proper priors and with few rows.

Parameters come from their prior by SciPy and data from `simulate`. If a sampler is right, the true
value's rank among its draws is uniform, and so its normal score has mean 0 and mean square 1.
"""

import warnings
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import stats

import bsem_pymc as bs
from tests import models

DRAWS = 255
_SUR = "a ~ x + u \n b ~ z"


@dataclass
class Design:
    equations: str
    rows: int
    options: dict = field(default_factory=dict)
    laws: dict = field(
        default_factory=dict
    )  # By coefficient: its text and SciPy's twin. Otherwise normal.
    complete: object = None  # Sets tied coefficients, and says whether the inequalities hold.


def _tie(values):
    values["b[z]"] = 1 - values["a[x]"]
    return values["a[u]"] > values["a[x]"] ** 2 - 0.5


_SET = {"groups": "g", "varying": ["Intercept"]}
_UNCORRELATED = {"correlated": False, "keep_sign": False}
_FLAT = (None, stats.norm())  # The ranks of a location do not depend on its true value.
DESIGNS = {
    "regression": Design("a ~ x + u", 5),
    "sur": Design("a ~ x \n b ~ z \n c ~ 0 + v", 5),
    "restrictions": Design(
        _SUR, 6, {"restrictions": ["a[x] + b[z] = 1", "a[u] > a[x]^2 - 0.5"]}, {"b[z]": None}, _tie
    ),
    "set, common": Design(_SUR, 8, _SET),
    "set, by group": Design(_SUR, 12, _SET | {"covariance": "by_group"}),
    "weights": Design(_SUR, 6, {"weights": "w"}),
    "feedback": Design(
        "a ~ total \n b ~ total + lag(b) \n total = a + b + v",
        7,
        {"restrictions": ["a[total] + b[total] < 0.9"], "keep_sign": False},
        {"a[total]": ("Beta(2, 3)", stats.beta(2, 3))},
        lambda values: values["a[total]"] + values["b[total]"] < 0.9,
    ),
    "instruments": Design("b ~ a + v", 8, {"endogenous": ["a"], "instruments": ["x", "u"]}),
    "logs": Design(
        "log(w) ~ log(income) + x \n b ~ log(income) + z \n income = w + exp(u)",
        8,
        {"keep_sign": False},
        {"log(w)[log(income)]": ("Uniform(-1.5, 0.6)", stats.uniform(-1.5, 2.1))},
    ),
    "varying weights": Design(
        "a ~ sum \n sum = w**2 * a + v",
        8,
        {"keep_sign": False},
        {"a[sum]": ("Uniform(-1, 0.1)", stats.uniform(-1, 1.1))},
    ),
    "uncorrelated, groups": Design(
        "a ~ b + x \n b ~ a + z",
        12,
        _SET | _UNCORRELATED | {"covariance": "by_group"},
    ),
    "recursive": Design("a ~ x \n b ~ a + x \n c ~ a + b + x", 6, _UNCORRELATED),
    "identified set": Design(
        "a ~ b + x \n b ~ a + c + x \n c ~ a + b + x",
        14,
        _UNCORRELATED | {"restrictions": ["b[a] < 0"]},
        dict.fromkeys(["b[a]", "b[c]", "c[a]", "c[b]"], ("StudentT(4, 0, 0.5)", stats.t(4, 0, 0.5)))
        | {"a[b]": ("Gamma(2, 2)", stats.gamma(2, scale=0.5))}
        | {f"{label}[{term}]": _FLAT for label in "abc" for term in ("Intercept", "x")},
        lambda values: values["b[a]"] < 0,
    ),
    "identified set, impacts": Design(
        "a ~ b + lag(a) \n b ~ a + lag(a)",
        12,
        _UNCORRELATED | {"restrictions": ["b[a] / (1 - a[b] * b[a]) > 0", "a[lag(a)] < 0.5"]},
        dict.fromkeys(["a[b]", "b[a]"], ("Uniform(-2, 0.8)", stats.uniform(-2, 2.8))),
        lambda v: v["b[a]"] / (1 - v["a[b]"] * v["b[a]"]) > 0 and v["a[lag(a)]"] < 0.5,
    ),
}
# The restriction on the impact leaves two regions, with a sign of |Γ| each. This keeps one.
_TWO = DESIGNS["identified set, impacts"]
DESIGNS["identified set, one region"] = replace(
    _TWO,
    options=_TWO.options | {"restrictions": [*_TWO.options["restrictions"], "a[b] * b[a] < 1"]},
    complete=lambda values: _TWO.complete(values) and values["a[b]"] * values["b[a]"] < 1,
)


def by_method(method):
    def sample(model, rng):
        thinning = {} if method == "importance" else {"thin": 20}
        posterior = model.fit(
            method, draws=DRAWS, tune=200, chains=1, random_seed=rng, progressbar=False, **thinning
        )["posterior"]
        return model._names.coefficients(posterior)[0], model._names.sigma(posterior)[0]

    return sample


def _statistics(structure, values, sigma):
    """The coefficients, Σ's entries and determinant, and the fit, which ties them to the data."""
    fit = 0.0
    for h, c in enumerate(structure.covariance_of):
        errors = structure.factors[h] @ structure.matrix(values, h)[..., : structure.size]
        fit = fit + (errors @ np.linalg.inv(sigma[:, c]) * errors).sum(axis=(1, 2))
    is_free = np.eye(structure.size) if structure.is_diagonal else np.tri(structure.size)
    entries = sigma[..., is_free > 0].reshape(len(sigma), -1)
    return np.column_stack([values, entries, np.linalg.slogdet(sigma)[1].sum(axis=1), fit])


def largest_scores(name, samplers, replications, alter=lambda data: data):
    """For each sampler, the largest departure from uniform ranks, in standard errors."""
    design, rng = DESIGNS[name], np.random.default_rng(list(DESIGNS).index(name))
    data = models.simulated(design.rows)
    data[["x", "z", "v", "u"]] -= 1.5
    data["total"] = data.a + data.b + data.v
    stated = {key: law[0] for key, law in design.laws.items() if law and law[0]}
    structure = bs.System(
        design.equations, data, default_prior="weak", priors=stated, **design.options
    )._spec
    names, size = structure.coefficients.names, structure.size
    laws = dict.fromkeys(names, ("Normal(0, 0.7)", stats.norm(0, 0.7))) | design.laws
    laws = {key: law for key, law in laws.items() if law}
    options = design.options | {
        "priors": {key: law[0] for key, law in laws.items() if law[0]}
        | {"Sigma": f"InverseWishart({size + 1.5}, 1)"}
    }
    source, scores = bs.System(design.equations, data, **options), {label: [] for label in samplers}
    while len(scores[next(iter(samplers))]) < replications:
        values = {key: law[1].rvs(random_state=rng) for key, law in laws.items()}
        if design.complete and not design.complete(values):
            continue
        sigma = (
            stats.invwishart(size + 1.5, np.eye(size))
            .rvs(len(structure.covariance_rows), rng)
            .reshape(1, -1, size, size)
        )
        if structure.is_diagonal:
            sigma = np.eye(size) / rng.chisquare(2.5, sigma.shape)
        simulated = source.simulate(values | {"Sigma": sigma}, random_seed=rng)
        if simulated.select_dtypes("number").abs().max(axis=None) > 1e5:
            continue  # It exploded. A rule on the data alone leaves each posterior as it is.
        with warnings.catch_warnings(action="ignore", category=bs.ModelWarning):
            model = bs.System(design.equations, alter(simulated), **options)
            truth = _statistics(model._spec, np.array([[values[key] for key in names]]), sigma)
            for label, sample in samplers.items():
                draws = _statistics(model._spec, *sample(model, rng))
                scores[label].append(normal_scores(draws, truth, rng))
    return {label: largest_departure(z) for label, z in scores.items()}


def normal_scores(draws, truth, rng):
    ranks = (draws < truth).sum(axis=0) + rng.random(truth.size)
    return stats.norm.ppf(ranks / (len(draws) + 1))


def largest_departure(scores):
    spread = stats.norm.isf(stats.chi2.sf(np.square(scores).sum(axis=0), len(scores)))
    return np.abs([np.sum(scores, axis=0) / np.sqrt(len(scores)), spread]).max()
