"""One panel model with any features, worked out by hand. It takes no arithmetic from the package.

Parameters `p` are a dictionary with an array of draws under each name of the summary. Data `y` are
a dictionary with an array over (draws or 1, firm, year) for each column.
"""

from functools import cache, cached_property
from itertools import combinations_with_replacement, product

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

import bsem_pymc as bs
from bsem_pymc.errors import silenced

# Each feature as the user writes it, which is how a refusal must name it.
FEATURES = {
    "ar": "ar()",
    "student": 'errors="student"',
    "missing": 'missing="keep"',
    "pooling": 'pooling="partial"',
    "absorb": "absorb=",
    "by_group": 'covariance="by_group"',
    "uncorrelated": "correlated=False",
    "shrinkage": "shrinkage=",
    "nonlinear": "a nonlinear system",
    "learned": 'shrinkage="auto"',
}
FIRMS, LEFTS = ("f0", "f1", "f2", "f3"), ("a", "b", "c")
STARTS, END, AHEAD = (18, 12, 6, 0), 42, 4  # Each firm's first year; the first after the sample.
POOLED = ("a[x]", "a[b]", "a[lag(b)]", "c[x]")
TRUTH = {
    **{"a[Intercept]": -2, "a[b]": 0.4, "a[lag(b)]": 0.3, "a[x]": 1, "a[lag(a)]": 0.3},
    **{"b[Intercept]": -3, "b[s]": 0.5, "b[log(s)]": 6, "b[lag(a)]": 0.2, "b[lag(b)]": 0.3},
    **{"b[z]": 1.5, "b[v]": -1, "c[Intercept]": 1, "c[a]": 0.7, "c[x]": -0.5},
    **{"c[lag(a)]": 0.4, "c[lag(b)]": -0.2, "a[ar(1)]": 0.6, "c[ar(2)]": 0.5, "nu": 3.5},
}
LAWS = {
    "": ("Normal(0, 5)", stats.norm(0, 5)),
    "ar(": ("Normal(0, 0.5)", stats.norm(0, 0.5)),
    "nu": ("Gamma(8, 2)", stats.gamma(8, scale=0.5)),
    "shrinkage": ("Gamma(9, 30)", stats.gamma(9, scale=1 / 30)),
    "population_sd": ("Gamma(5, 40)", stats.gamma(5, scale=1 / 40)),
}


def lag(x, k=1):
    return np.concatenate([np.full((*x.shape[:2], k, *x.shape[3:]), np.nan), x[:, :, :-k]], axis=2)


def term(name, y, past=None):
    if name.startswith("lag("):
        return lag((past or y)[name[4]])
    return (
        np.log(y["s"]) if name == "log(s)" else 0 * y["x"] + 1 if name == "Intercept" else y[name]
    )


@cache
def case(*features):
    return Case(*features)


class Case:
    """a and b depend on each other through the identity ``s = a + g``, and c depends on a.

    With "var" among the features, they depend on each other's lags instead.
    """

    def __init__(self, *features):
        self.features = has = set(features) | ({"shrinkage"} if "learned" in features else set())
        if has >= {"shrinkage", "nonlinear"}:  # Only a structural VAR can have both.
            has.add("uncorrelated")
        self.is_var = "var" in has or ("shrinkage" in has and "uncorrelated" not in has)
        self.total = "log(s)" if "nonlinear" in has else "s"
        right = {"a": ["b", "x", "lag(a)"], "b": [self.total, "z", "v"], "c": ["a", "x"]}
        if self.is_var:
            right = {"a": ["x"], "b": ["z", "v"], "c": ["x"]}
            right = {left: [*terms, "lag(a)", "lag(b)"] for left, terms in right.items()}
        self.right = {k: ["Intercept"] * ("absorb" not in has) + v for k, v in right.items()}
        self.ar = {"a": 1, "c": 2} if "ar" in has else {}
        self.pooled = ["a[x]" if self.is_var else "a[b]", "c[x]"] if "pooling" in has else []
        self.coefficients = [f"{k}[{name}]" for k, names in self.right.items() for name in names]
        self.samples_effects = "absorb" in has and bool(has & {"student", "missing", "pooling"})
        known = [*list(FEATURES)[:9], "var", *list(FEATURES)[9:]]
        self.rng = np.random.default_rng([known.index(each) for each in features])
        self.truth = self._truth()
        self._simulate()

    def _truth(self):
        has, rng = self.features, self.rng
        p = {name: TRUTH[name] for name in self.coefficients if name not in self.pooled}
        p |= {f"{k}[ar({j})]": TRUTH[f"{k}[ar({j})]"] for k, j in self.ar.items()}
        p |= {"nu": TRUTH["nu"]} if "student" in has else {}
        p |= {"shrinkage": 0.3} if "learned" in has else {}
        for name in self.pooled:
            p |= {f"population_mean[{name}]": TRUTH[name], f"population_sd[{name}]": 0.12}
            p |= {f"{name[:-1]}, {f}]": rng.normal(TRUTH[name], 0.12) for f in FIRMS}
        if self.pooled:
            p[f"population_correlation[{', '.join(self.pooled)}]"] = 0.3
        for h, firm in enumerate([f", {f}" for f in FIRMS] if "by_group" in has else [""]):
            for i, j in combinations_with_replacement(LEFTS, 2):
                if i == j or "uncorrelated" not in has:
                    p[f"Sigma[{i}, {j}{firm}]"] = (0.25 if i == j else 0.15) * 2**h
        for firm, left in product(FIRMS * ("absorb" in has), LEFTS):
            p[f"effect[{firm}, {left}]"] = rng.normal(0, 1)
        return {name: np.array([value], float) for name, value in p.items()}

    def _simulate(self):
        rng, shape, years = self.rng, (1, len(FIRMS), END + AHEAD), np.arange(END + AHEAD)
        x, z, v, g = rng.standard_normal((4, *shape))
        y = {"x": x + years / 20, "z": z + x / 2, "v": v, "g": 20 + g + v / 2}
        y |= {"w": rng.uniform(0.5, 2, shape), "s": y["g"], "a": x, "b": z, "c": v}
        shocks = rng.standard_normal((*shape, 1, 3)) @ np.linalg.cholesky(self.sigma(self.truth)).mT
        weights = y["w"] * (rng.gamma(1.75, 1 / 1.75, shape) if "nu" in self.truth else 1)
        y = self.solve(self.truth, y, shocks[..., 0, :] / np.sqrt(weights)[..., None], years >= 3)
        self.exists = years >= np.array(STARTS)[:, None] + 6
        self.y = {name: np.where(self.exists, values, np.nan) for name, values in y.items()}
        self.future = self.exists & (years >= END)
        self.used = np.isfinite(self.shocks(self.truth, self.y)[0]).all(axis=-1) & ~self.future
        if "missing" in self.features:
            gaps = (years % 5 == 0) & (years > np.array(STARTS)[:, None] + 9) & (years < END - 2)
            self.y["c"][0, gaps] = np.nan

    def frame(self, rows, y=None):
        firm, year = np.nonzero(rows)
        columns = {name: values[0, rows] for name, values in (y or self.y).items()}
        return pd.DataFrame({"firm": np.array(FIRMS)[firm], "year": 1980 + year, **columns})

    @cached_property
    def laws(self):
        """By name: the prior's text, and SciPy's twin. Under shrinkage, the lags have none."""
        names = [n for n in self.coefficients if not ("lag(" in n and "shrinkage" in self.features)]
        names += [n for n in self.truth if any(key in n for key in LAWS if key)]
        return {n: next(law for key, law in reversed(LAWS.items()) if key in n) for n in names}

    def build(self, y=None, **changes):
        has, lines = self.features, ["s = a + g"]
        for left, terms in self.right.items():
            ar = [f"ar({self.ar[left]})"] if left in self.ar else []
            lines.append(f"{left} ~ {' + '.join([t for t in terms if t != 'Intercept'] + ar)}")
        priors = {name: text for name, (text, _) in self.laws.items()}
        priors["Sigma"] = (
            "InverseGamma(2, 0.5)" if "uncorrelated" in has else "InverseWishart(4, 1)"
        )
        options = {"groups": "firm", "time": "year", "weights": "w", "priors": priors}
        for name, more in {
            "student": {"errors": "student"},
            "missing": {"missing": "keep"},
            "pooling": {"pooling": "partial", "varying": self.pooled},
            "absorb": {"absorb": ["firm"]},
            "by_group": {"covariance": "by_group"},
            "uncorrelated": {"correlated": False},
            "shrinkage": {"shrinkage": 0.3},
            "learned": {"shrinkage": "auto"},
        }.items():
            options |= more if name in has else {}
        data = self.frame(self.exists & ~self.future, y)
        with silenced():
            return bs.System(
                [*lines[1:], lines[0]], data, **options | {"keep_sign": False} | changes
            )

    @cached_property
    def model(self):
        return self.build()

    # The model itself.

    def coefficient(self, p, name):
        """(draw, firm, 1)."""
        names = [f"{name[:-1]}, {firm}]" for firm in FIRMS] if name in self.pooled else [name] * 4
        return np.stack([p[each] for each in names], axis=1)[..., None]

    def sigma(self, p):
        """(draw, firm, 1, G, G)."""
        sigma = np.zeros((len(p["b[z]"]), len(FIRMS), 1, 3, 3))
        for (h, firm), i, j in product(enumerate(FIRMS), range(3), range(3)):
            pair = f"Sigma[{LEFTS[min(i, j)]}, {LEFTS[max(i, j)]}"
            sigma[:, h, 0, i, j] = p.get(f"{pair}]", p.get(f"{pair}, {firm}]", 0.0))
        return sigma

    def errors(self, p, y, past=None):
        """(draw, firm, year, G): each left side less its terms. Lags may come from `past` data."""
        fits = [
            sum(self.coefficient(p, f"{left}[{name}]") * term(name, y, past) for name in names)
            for left, names in self.right.items()
        ]
        return np.stack([y[left] - fit for left, fit in zip(LEFTS, fits, strict=True)], axis=-1)

    def shocks(self, p, y, past=None):
        """The same, less what past errors and fixed effects add."""
        shocks = self.errors(p, y, past)
        before = shocks.copy() if past is None else self.errors(p, past)
        for left, k in self.ar.items():
            g = LEFTS.index(left)
            shocks[..., g] -= self.coefficient(p, f"{left}[ar({k})]") * lag(before[..., g], k)
        for (h, firm), (g, left) in product(enumerate(FIRMS), enumerate(LEFTS)):
            shocks[:, h, :, g] -= np.reshape(p.get(f"effect[{firm}, {left}]", 0.0), (-1, 1))
        return shocks

    def solve(self, p, y, shocks, rows):
        """The data in which some rows have those shocks, by iteration."""
        y, errors = dict(y), self.errors(p, y)
        changes = np.where(rows[..., None], shocks - self.shocks(p, y), 0.0)
        for (left, k), t in product(self.ar.items(), range(2, END + AHEAD)):
            g, rho = LEFTS.index(left), self.coefficient(p, f"{left}[ar({k})]")[..., 0]
            changes[:, :, t, g] += rho * changes[:, :, t - k, g] * rows[..., t]
        for _ in range(500):
            gaps = np.where(rows[..., None], errors + changes - self.errors(p, y), 0.0)
            y |= {left: y[left] + gaps[..., g] for g, left in enumerate(LEFTS)}
            y["s"] = np.maximum(y["a"] + y["g"], 1e-3)
            if np.abs(gaps).max() < 1e-12:
                return y
        raise AssertionError("The iteration found no solution.")

    def with_effects(self, p, rows=None):
        """The parameters, with least squares estimates of any effects that they lack."""
        if "absorb" not in self.features or "effect[f0, a]" in p:
            return p
        shocks, rows = self.shocks(p, self.y), self.used if rows is None else rows
        weights = np.where(rows, self.y["w"], 0.0)[..., None] * np.isfinite(shocks)
        means = np.nansum(shocks * weights, axis=2) / weights.sum(axis=2)
        pairs = product(enumerate(FIRMS), enumerate(LEFTS))
        return p | {f"effect[{f}, {left}]": means[:, h, g] for (h, f), (g, left) in pairs}

    def distances(self, p, shocks, rows):
        """By draw and row, for the shocks that it has: ``e'Σ⁻¹e``, ``log |Σ|`` and their number."""
        root, weights = np.linalg.cholesky(self.sigma(p)), self.y["w"]
        has = np.isfinite(shocks)  # Only the last can be missing.
        white = np.nan_to_num(shocks) @ np.linalg.inv(root[:, :, 0]).mT
        logs = 2 * np.log(np.diagonal(root, axis1=-2, axis2=-1)) - np.log(weights)[..., None]
        parts = (white**2 * has).sum(-1) * weights, (logs * has).sum(-1), has.sum(-1)
        return [part[:, rows] for part in parts]

    def log_jacobians(self, p):
        if self.is_var:
            return np.zeros((1, *self.used.shape))
        slope = 1 / self.y["s"] if "nonlinear" in self.features else 0 * self.y["s"] + 1
        loop = self.coefficient(p, "a[b]") * self.coefficient(p, f"b[{self.total}]") * slope
        return np.log(np.abs(1 - loop))

    def log_rows(self, p):
        distances, log_size, k = self.distances(p, self.shocks(p, self.y), self.used)
        kernel = -(distances + k * np.log(2 * np.pi)) / 2
        if "nu" in p:
            nu = p["nu"][:, None]
            kernel = special.gammaln((nu + k) / 2) - special.gammaln(nu / 2)
            kernel -= k / 2 * np.log(nu * np.pi) + (nu + k) / 2 * np.log1p(distances / nu)
        return kernel - log_size / 2 + self.log_jacobians(p)[:, self.used]

    def log_likelihood(self, p):
        """Fixed effects are flat in the reduced form. Any that `p` lacks are integrated out."""
        total = self.log_rows(self.with_effects(p)).sum(axis=1)
        if "absorb" in self.features and not self.is_var:
            total -= len(FIRMS) * self.log_mean_jacobian(p)
        if "absorb" in self.features and "effect[f0, a]" not in p:
            total += np.linalg.slogdet(self.sigma(p))[1].sum(axis=(1, 2)) / 2
        return total

    def log_mean_jacobian(self, p):
        complete = self.used & np.isfinite(self.shocks(self.truth, self.y)[0, ..., 2])
        slope = np.mean(1 / self.y["s"][0, complete]) if "nonlinear" in self.features else 1
        mean = p["population_mean[a[b]]" if self.pooled else "a[b]"]
        return np.log(np.abs(1 - mean * p[f"b[{self.total}]"] * slope))

    def log_prior(self, p):
        names = {n: f"population_mean[{n}]" if n in self.pooled else n for n in self.laws}
        total = sum(self.laws[name][1].logpdf(p[key]) for name, key in names.items())
        sigma = self.sigma(p)[:, : 4 if "by_group" in self.features else 1, 0]
        precision, power = np.linalg.inv(sigma), 3 if "uncorrelated" in self.features else 4
        total -= (power * np.linalg.slogdet(sigma)[1] + np.einsum("nhii->nh", precision) / 2).sum(1)
        if self.pooled:
            r = p[f"population_correlation[{', '.join(self.pooled)}]"][:, None]
            sds = [p[f"population_sd[{name}]"][:, None] for name in self.pooled]
            u, v = (
                (self.coefficient(p, name)[..., 0] - p[f"population_mean[{name}]"][:, None]) / sd
                for name, sd in zip(self.pooled, sds, strict=True)
            )
            each = (u * u - 2 * r * u * v + v * v) / (1 - r * r) + np.log(1 - r * r)
            total += np.log(1 - r[:, 0] ** 2) - (each / 2 + np.log(sds[0] * sds[1])).sum(axis=1)
        (errors, counts), precision = self.dummy_errors(p), precision[:, 0]
        logs = np.log(np.diagonal(np.linalg.cholesky(precision), axis1=1, axis2=2))
        logs -= np.log(p.get("shrinkage", np.ones(1)))[:, None]
        return total + logs @ counts - ((errors @ precision) * errors).sum(axis=(1, 2)) / 2

    def dummy_errors(self, p):
        """In the Minnesota prior's rows, which its own tests check; and each equation's count."""
        spec = self.model._spec
        (_, rows, mask, *_), names = spec.prior.minnesota, [t.name for t in spec.layout.terms]
        errors = np.zeros((len(p["b[z]"]), *mask.shape))
        for g, (left, terms) in enumerate(self.right.items() if len(rows) else ()):
            errors[..., g] = rows[:, names.index(left)]
            for name in terms:
                errors[..., g] -= p[f"{left}[{name}]"][:, None] * rows[:, names.index(name)]
        if "shrinkage" in p:  # The rows are written for a tightness of 0.2.
            errors *= 0.2 / p["shrinkage"][:, None, None]
        return errors * mask, mask.sum(axis=0)

    def log_posterior(self, p):
        return self.log_likelihood(p) + self.log_prior(p)

    # To and from the package's results.

    def near_truth(self, count, spread=0.01):
        """As a posterior would hold them."""
        rng = np.random.default_rng(0)
        names = [n for n in self.truth if self.samples_effects or not n.startswith("effect")]
        return {n: self.truth[n] * rng.normal(1, spread, count) for n in names}

    def _variables(self):
        """By variable: its coordinates, and the name of the parameter at each."""
        found, has = {}, self.features
        for left, names in self.right.items():
            terms = []
            for name in names:
                terms += (
                    [f"{name}, {f}" for f in FIRMS] if f"{left}[{name}]" in self.pooled else [name]
                )
            terms += [f"ar({self.ar[left]})"] if left in self.ar else []
            found[left] = {f"{left}_term": terms}
        found["Sigma"] = {"equation": LEFTS, "other_equation": LEFTS}
        found["Sigma"] |= {"group": FIRMS} if "by_group" in has else {}
        found |= {name: {} for name in ("nu", "shrinkage") if name in self.truth}
        if self.pooled:
            found["population_mean"] = found["population_sd"] = {"varying": self.pooled}
            found["population_correlation"] = dict.fromkeys(
                ("varying", "other_varying"), self.pooled
            )
        if "absorb" in has:
            found["fixed_effect"] = {"level": [f"firm={f}" for f in FIRMS], "equation": LEFTS}
        for name, coords in found.items():
            labels = [list(each) for each in product(*coords.values())]
            if name in ("Sigma", "population_correlation"):
                labels = [sorted(each[:2]) + each[2:] for each in labels]
            keys = [f"{name}[{', '.join(each)}]" if each else name for each in labels]
            yield name, coords, [key.replace("fixed_effect[firm=", "effect[") for key in keys]

    def as_result(self, p):
        count, arrays = len(p["b[z]"]), {}
        for name, coords, keys in self._variables():
            if name == "fixed_effect" and keys[0] not in p:
                continue
            values = [p.get(key, np.full(count, float(name != "Sigma"))) for key in keys]
            shape = (1, count, *map(len, coords.values()))
            labels = {"chain": [0], "draw": np.arange(count)} | {
                k: list(v) for k, v in coords.items()
            }
            arrays[name] = xr.DataArray(np.transpose(values).reshape(shape), labels, tuple(labels))
        return xr.DataTree.from_dict({"posterior": xr.Dataset(arrays)})

    def parameters(self, draws):
        """From a posterior, or from a dictionary of such variables."""
        found = {}
        for name, _, keys in self._variables():
            if name not in draws:
                continue
            found |= dict(
                zip(keys, np.reshape(np.asarray(draws[name]), (-1, len(keys))).T, strict=True)
            )
        return {name: found[name] for name in self.truth if name in found}
