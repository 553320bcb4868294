"""Small systems with limited outcomes, simulated and scored without the package."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats

import bsem_pymc as bs
from bsem_pymc.errors import silenced


@dataclass
class Design:
    """`right` gives each left side's regressors, in an order in which they can be solved."""

    right: dict
    options: dict
    selected: tuple = ()  # A left side, and the one whose zeros hide it.
    laws: dict = field(default_factory=dict)  # By coefficient: a prior's text, and SciPy's twin.
    holds: object = None  # Whether parameters meet the inequalities.

    @property
    def lefts(self):
        return list(self.right)

    @property
    def names(self):
        return [f"{y}[{x}]" for y, terms in self.right.items() for x in ["Intercept", *terms]]

    @property
    def groups(self):
        return ["", ""] if "covariance" not in self.options else [", 0", ", 1"]

    def limits(self, left):
        lower, upper = self.options.get("censored", {}).get(left, (None, None))
        return -np.inf if lower is None else lower, np.inf if upper is None else upper

    def is_binary(self, left):
        return left in self.options.get("binary", ())

    def draw_parameters(self, rng):
        """From the prior that `model` states."""
        while True:
            p = {
                n: self.laws.get(n, (0, stats.norm(0, 0.7)))[1].rvs(random_state=rng)
                for n in self.names
            }
            if self.holds is None or self.holds(p):
                break
        size = len(self.right)
        for group in dict.fromkeys(self.groups):
            if self.options.get("correlated", True):
                sigma = np.atleast_2d(
                    stats.invwishart(size + 3, 3 * np.eye(size)).rvs(random_state=rng)
                )
            else:
                sigma = np.diag(stats.invgamma(2, scale=1.5).rvs(size, random_state=rng))
            units = np.where(list(map(self.is_binary, self.lefts)), np.diag(sigma) ** 0.5, 1)
            for i, j in zip(*np.triu_indices(size), strict=True):
                p[f"Sigma[{self.lefts[i]}, {self.lefts[j]}{group}]"] = (
                    sigma[i, j] / units[i] / units[j]
                )
        return p

    def sigma(self, p, data):
        """(rows, G, G)."""
        size, each = len(self.right), []
        for group in self.groups:
            pairs = (sorted(pair) for pair in np.ndindex(size, size))
            keys = (f"Sigma[{self.lefts[i]}, {self.lefts[j]}{group}]" for i, j in pairs)
            each.append(np.reshape([p.get(key, 0.0) for key in keys], (size, size)))
        weights = data["w"].to_numpy() if "weights" in self.options else np.ones(len(data))
        return np.array(each)[data["g"]] / weights[:, None, None]

    def index(self, p, data, left):
        terms = (p[f"{left}[{x}]"] * data[x].to_numpy() for x in self.right[left])
        return p[f"{left}[Intercept]"] + sum(terms)

    def simulate(self, p, rng, rows, data=None):
        if data is None:
            x, z, u = rng.standard_normal((3, rows))
            data = {"x": x + np.arange(rows) / rows, "z": z + x / 2, "u": 1.0 * (u > 0.3)}
            data |= {"w": rng.uniform(0.4, 2.5, rows), "g": 1 * (rng.random(rows) < 0.6)}
        data = pd.DataFrame(data).copy()
        noise = rng.standard_normal((len(data), len(self.right), 1))
        errors = np.linalg.cholesky(self.sigma(p, data)) @ noise
        for left, error in zip(self.right, errors[..., 0].T, strict=True):
            y = self.index(p, data, left) + error
            data[left] = 1.0 * (y > 0) if self.is_binary(left) else np.clip(y, *self.limits(left))
        if self.selected:
            data.loc[data[self.selected[1]] == 0, self.selected[0]] = np.nan
        return data

    def model(self, data, *, stated=True, **changes):
        options, size = (
            self.options | ({"missing": "keep"} if self.selected else {}),
            len(self.right),
        )
        if stated:
            priors = {name: self.laws.get(name, ["Normal(0, 0.7)"])[0] for name in self.names}
            is_full = options.get("correlated", True)
            priors["Sigma"] = (
                f"InverseWishart({size + 3}, 3)" if is_full else "InverseGamma(2, 1.5)"
            )
            options = options | {"priors": priors}
        lines = [f"{left} ~ {' + '.join(terms)}" for left, terms in self.right.items()]
        with silenced():
            return bs.System(lines, data, **options | changes)

    def log_rows(self, p, data, wanted=None):
        """Each row's log-likelihood, by SciPy's multivariate normal."""
        found = []
        fits = np.column_stack([self.index(p, data, left) for left in self.right])
        for y, fit, sigma in zip(
            data[self.lefts].to_numpy(), fits, self.sigma(p, data), strict=True
        ):
            low, high = y.copy(), y.copy()
            for g, left in enumerate(self.right):
                lower, upper = self.limits(left)
                if self.is_binary(left):
                    low[g], high[g] = (0, np.inf) if y[g] else (-np.inf, 0)
                low[g], high[g] = (
                    -np.inf if y[g] <= lower else low[g],
                    np.inf if y[g] >= upper else high[g],
                )
            has = np.isfinite(y) & np.isin(self.lefts, wanted or self.lefts)
            a, b = has & (low == high), has & (low < high)
            total, slopes = 0.0, np.linalg.solve(sigma[a][:, a], sigma[a][:, b]).T
            if a.any():
                total += stats.multivariate_normal(fit[a], sigma[a][:, a]).logpdf(y[a])
            if b.any():
                mean, rest = (
                    fit[b] + slopes @ (y - fit)[a],
                    sigma[b][:, b] - slopes @ sigma[a][:, b],
                )
                signs = np.where(np.isinf(high[b]), -1, 1)
                ends = np.where(signs > 0, high[b], low[b])
                law = stats.multivariate_normal(
                    cov=rest * np.outer(signs, signs), seed=0, abseps=1e-7
                )
                total += np.log(law.cdf(signs * (ends - mean)))
            found.append(total)
        return np.array(found)


_BY_GROUP = {"groups": "g", "covariance": "by_group"}
DESIGNS = {
    "tobit": Design({"a": ["x", "u"]}, {"censored": {"a": (0, None)}}),
    "two limits, weights": Design({"a": ["x"]}, {"censored": {"a": (-0.5, 0.8)}, "weights": "w"}),
    "probit": Design({"a": ["x", "u"]}, {"binary": ["a"]}),
    "restricted probit": Design(
        {"a": ["x", "z"]},
        {"binary": ["a"], "restrictions": ["a[x] > a[z] + 0.5"]},
        laws={"a[Intercept]": ("Laplace(0.3, 0.4)", stats.laplace(0.3, 0.4))},
        holds=lambda p: p["a[x]"] > p["a[z]"] + 0.5,
    ),
    "heckman": Design({"a": ["x", "z"], "b": ["x"]}, {"binary": ["a"]}, ("b", "a")),
    "tobit selects": Design(
        {"a": ["x", "z"], "b": ["x"]}, {"censored": {"a": (0, None)}}, ("b", "a")
    ),
    "treatment": Design({"a": ["x", "z"], "b": ["a", "x"]}, {"binary": ["a"]}),
    "instrumented probit": Design({"a": ["x", "z"], "b": ["a", "x"]}, {"binary": ["b"]}),
    "tobit on a tobit": Design(
        {"a": ["x", "z"], "b": ["a", "x"]}, {"censored": {"a": (0, None), "b": (None, 0.5)}}
    ),
    "three probits": Design({"a": ["x"], "b": ["z"], "c": ["u"]}, {"binary": ["a", "b", "c"]}),
    "one of each": Design(
        {"a": ["x"], "b": ["z"], "c": ["u"], "d": ["x"]},
        {"binary": ["b", "d"], "censored": {"c": (0, None)}},
    ),
    "by group": Design(
        {"a": ["x"], "b": ["z"]}, {"binary": ["b"], "censored": {"a": (0, None)}} | _BY_GROUP
    ),
    "uncorrelated": Design(
        {"a": ["x"], "b": ["a", "z"]},
        {"binary": ["b"], "censored": {"a": (0, None)}, "correlated": False},
    ),
    "selected probit": Design({"a": ["x", "z"], "b": ["x"]}, {"binary": ["a", "b"]}, ("b", "a")),
    "selected tobit": Design(
        {"a": ["x", "z"], "b": ["x"]}, {"binary": ["a"], "censored": {"b": (0, None)}}, ("b", "a")
    ),
}


def example(name, rows=150):
    """A design, its parameters, and data in which each outcome is often at a limit."""
    design, rng = DESIGNS[name], np.random.default_rng(list(DESIGNS).index(name))
    p = design.draw_parameters(rng)
    p |= {name: 0.1 for name in p if "Intercept" in name}
    p |= {name: 0.8 for name in p if name.endswith("[z]") and design.holds is None}
    return design, p, design.simulate(p, rng, rows)
