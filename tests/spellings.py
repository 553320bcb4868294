"""Random models on simulated data that looks real, and other ways to write each of them.

A new feature gets an entry in `FEATURES`, and then meets every rewriting.
"""

import copy
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import bsem_pymc as bs


@dataclass
class Model:
    """The first equation is y's. It has the controls w1, w2 and year, and y's own lag."""

    equations: dict  # By label: the left side, and then the terms.
    data: pd.DataFrame
    options: dict = field(default_factory=dict)
    identities: list = field(default_factory=list)

    def build(self):
        lines = [
            f"{label}: {left} ~ {' + '.join(terms)}"
            for label, (left, *terms) in self.equations.items()
        ]
        return bs.System(lines + self.identities, self.data, time="t", **self.options)

    def swap(self, label, old, *new):
        terms = self.equations[label]
        terms[terms.index(old) : terms.index(old) + 1] = new

    def state(self, **more):
        """Add to a list or a dictionary among the options."""
        for name, items in more.items():
            known = self.options.get(name, type(items)())
            self.options[name] = known | items if isinstance(items, dict) else known + items


def economy(rng, rows=130):
    """Trending series, correlated controls, unequal groups, and instruments of some strength."""
    data = pd.DataFrame({"t": np.arange(rows), "year": 1960.0 + np.arange(rows)})
    data["g"] = np.searchsorted([0.2, 0.55], np.arange(rows) / rows, side="right")
    data["weight"] = rng.uniform(0.5, 2, rows)
    data["w1"] = 50 + np.cumsum(rng.normal(0.3, 1, rows))
    data["w2"] = 0.8 * data.w1 + rng.normal(size=rows)
    data[[f"z{k}" for k in range(1, 9)]] = rng.normal(size=(rows, 8)) + rng.normal(size=(rows, 1))
    data["crisis"] = 1.0 * (data.t == rows - 1)
    e = rng.normal(size=(rows, 3)) @ [[1, 0.6, 0.3], [0, 0.8, 0.2], [0, 0, 0.7]]
    y, x, q = np.zeros((3, rows))
    for t, row in enumerate(data.itertuples()):
        x[t] = 0.6 * x[t - 1] + 0.1 * row.w1 + 0.7 * row.z1 + 0.3 * row.z2 + e[t, 1]
        q[t] = 0.8 * x[t] + row.z3 + e[t, 2]
        y[t] = 0.5 * y[t - 1] + 0.4 * x[t] + 0.3 * row.w2 + row.g + e[t, 0] + 0.5 * e[t - 1, 0]
    data = data.assign(y=y + 100, x=x + 40, q=q + 30)
    return data.assign(total=data.y + data.x + data.z4)


_OWN = ["w1", "w2", "year", "lag(y)"]


def _instruments(rng, least=1):
    return [f"z{k}" for k in range(1, 1 + rng.integers(least, 8))]


def _instrumented(data, rng):
    return Model(
        {"y": ["y", "x", *_OWN]}, data, {"endogenous": ["x"], "instruments": _instruments(rng)}
    )


def _two_regressors(data, rng):
    options = {"endogenous": ["x", "q"], "instruments": _instruments(rng, 3)}
    return Model({"y": ["y", "x", "q", *_OWN]}, data, options)


def _feedback(data, rng):
    return Model({"y": ["y", "x", *_OWN], "x": ["x", "y", "lag(x)", *_instruments(rng)]}, data)


def _identity(data, rng):
    equations = {
        "y": ["y", "total", *_OWN],
        "x": ["x", "total", "lag(x)", *_instruments(rng, 2)[:3]],
    }
    return Model(equations, data, identities=["total = y + x + z4"])


def _nonlinear(data, rng):
    equations = {"y": ["y", "log(total)", *_OWN], "x": ["x", "y", "lag(x)", "z1", "z2"]}
    return Model(equations, data, identities=["total = y + x + z4"])


def _uncorrelated(data, rng):
    model = _feedback(data, rng)
    model.options["correlated"] = False
    return model


def _structural_var(data, rng):
    """Only its uncorrelated errors identify y's equation."""
    equations = {"y": ["y", "x", *_OWN, "lag(x)"], "x": ["x", "y", "lag(x)"]}
    return Model(equations, data, {"correlated": False})


def _regressions(data, rng):
    return Model({"y": ["y", *_OWN, "lag(x)"], "x": ["x", "lag(y)", "lag(x)", "z1"]}, data)


KINDS = {
    "instruments": _instrumented,
    "two regressors": _two_regressors,
    "feedback": _feedback,
    "identity": _identity,
    "nonlinear": _nonlinear,
    "uncorrelated": _uncorrelated,
    "structural VAR": _structural_var,
    "regressions": _regressions,
}


def _slope(model):
    return f"y[{model.equations['y'][1]}]"


def _grouped(model, **more):
    if "varying" in model.options:
        return False
    model.options |= {"groups": "g", "varying": ["Intercept"]} | more


def _with_ar(model):
    model.equations["y"].append("ar(1)")


def _shrunk(model):
    has_slopes = _slope(model) != "y[w1]"
    if "groups" in model.options or (has_slopes and model.options.get("correlated", True)):
        return False
    model.options["shrinkage"] = 0.3


def _equality(model):
    model.equations["y"].append("z8")
    model.state(
        restrictions=[f"{_slope(model)} + y[z8] = 0.5"]
        if _slope(model) != "y[w1]"
        else ["y[z8] = 0"]
    )


def _informed(model):
    model.equations["y"].append("weight")
    model.state(priors={"y[weight]": "StudentT(4, 0.1, 0.3)"})


# Each changes a model, or returns False if it does not apply.
FEATURES = {
    "weights": lambda model: model.options.update(weights="weight"),
    "groups": _grouped,
    "Sigma by group": lambda model: (
        "shrinkage" not in model.options and _grouped(model, covariance="by_group")
    ),
    "slopes by group": lambda model: (
        _slope(model) != "y[w1]" and _grouped(model, varying=["Intercept", _slope(model)])
    ),
    "pooling": lambda model: (
        "shrinkage" not in model.options and _grouped(model, pooling="partial")
    ),
    "equality": _equality,
    "stated prior": _informed,
    "ar": _with_ar,
    "student": lambda model: model.options.update(errors="student"),
    "shrinkage": _shrunk,
}


def random_model(kind, features, rng):
    """With those of the features that apply."""
    model = KINDS[kind](economy(rng), rng)
    for name in features:
        FEATURES[name](model)
    return model


# Each rewriting takes two copies of one model, and changes either or both.


def units_and_origins(first, second):
    data = second.data
    second.data = data.assign(year=data.year - 2000, w1=data.w1 * 1e4, z1=data.z1 / 300 + 7)


def units_of_the_left_side(first, second):
    if second.identities or second.options.keys() & {"restrictions", "priors"}:
        return False
    second.data = second.data.assign(y=1000 * second.data.y - 5e4)


def polynomial_basis(first, second):
    first.swap("y", "year", "year", "I(year**2)")
    second.swap("y", "year", "poly(year, 2)")


def mixed_basis(first, second):
    second.swap("y", "w1", "I(w1 - w2)")
    if "z2" in second.equations.get("x", ()):
        second.swap("x", "z2", "I(z2 + 3 * z1)")


def lag_moved_to_the_left(first, second):
    for label in second.equations:
        second.equations[label][0] = f"diff({label})"


def control_moved_into_a_regressor(first, second):
    """A real price and the deflator, for a nominal price and the deflator."""
    if "x" not in second.equations["y"] or _slope(second) in str(second.options):
        return False
    second.swap("y", "x", "I(x - w1)")


def order(first, second):
    second.data = second.data.sample(frac=1.0, random_state=1)
    second.equations = {
        label: [left, *terms[::-1]] for label, (left, *terms) in reversed(second.equations.items())
    }
    if "instruments" in second.options:
        second.options["instruments"] = second.options["instruments"][::-1]


def first_stages_written_out(first, second):
    if "instruments" not in second.options:
        return False
    model = first.build()
    for stage in model._spec.layout.equations[1:]:
        second.equations[stage.label] = [stage.label, *stage.terms[1:]]
    del second.options["instruments"], second.options["endogenous"]
    if "varying" in second.options:
        second.options["varying"] += model._spec.layout.also_varying


def restriction_substituted(first, second):
    """With instruments=, the two models would have other first stages, so those are written out."""
    second.swap("y", "w1", "I(w1 - w2)")
    second.swap("y", "w2")
    if "instruments" in second.options:
        first_stages_written_out(second, twin := copy.deepcopy(second))
        second.equations, second.options = twin.equations, twin.options
        first.equations |= {k: v for k, v in twin.equations.items() if k != "y"}
        first.options = copy.deepcopy(twin.options)
    first.state(restrictions=["y[w1] + y[w2] = 0"])


def wide_priors(first, second):
    names = ["y[Intercept]", "y[w1]", "y[year]", _slope(first)]
    names += ["x[z1]"] * ("z1" in str(first.equations) + str(first.options))
    second.state(priors=dict.fromkeys(names, "Normal(0, 1e9)") | {"y[w2]": "Cauchy(0, 1e9)"})


def tight_prior(first, second):
    first.state(restrictions=["y[w2] = 0.25"])
    second.state(priors={"y[w2]": "Normal(0.25, 1e-9)"})


def tight_slope(first, second):
    if _slope(first) in str(first.options):
        return False
    first.state(restrictions=[f"{_slope(first)} = 0.3"])
    second.state(priors={_slope(first): "Normal(0.3, 1e-9)"})


def _with_dummy(*models, term):
    for model in models:
        for terms in model.equations.values():
            terms.append(term)


def size_of_a_crisis(first, second):
    """The last row has a dummy of its own, in every equation."""
    if first.identities or "groups" in first.options:
        return False
    _with_dummy(first, second, term="crisis")
    second.data = second.data.assign(y=second.data.y - 80 * second.data.crisis)
    second.data["x"] += 30 * second.data.crisis


def dummies_for_varying_intercepts(first, second):
    if "groups" in first.options:
        return False
    first.options |= {
        "groups": "g",
        "varying": ["y[Intercept]", *(["x[Intercept]"] * (len(first.equations) > 1))],
    }
    second.options |= {"groups": "g"}
    _with_dummy(second, term="C(g)")


def dummies_for_absorbed_effects(first, second):
    if "groups" in first.options or first.options.get("errors") == "student":
        return False
    first.options |= {"groups": "g", "absorb": ["g"]}
    second.options |= {"groups": "g"}
    _with_dummy(second, term="C(g)")


REWRITINGS = [
    *(units_and_origins, units_of_the_left_side, polynomial_basis, mixed_basis),
    *(lag_moved_to_the_left, control_moved_into_a_regressor, order, first_stages_written_out),
    *(restriction_substituted, wide_priors, tight_prior, tight_slope, size_of_a_crisis),
    *(dummies_for_varying_intercepts, dummies_for_absorbed_effects),
]
