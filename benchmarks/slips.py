"""How often `check_steps` finds the slips that students make, and how often it cries wolf.

Each lesson gives a model on simulated data and its steps. A step makes the slip that it is named.
"""

import time

import numpy as np
import pymc as pm
from scipy import special, stats

import bsem_pymc as bs


class Step(bs.ConditionalStep):
    slips = ()
    slip = ""

    def makes(self, slip):
        assert slip in self.slips
        return self.slip == slip


class Rates(Step):
    slips = ("a rate for a scale", "a shape off by one", "a forgotten prior")

    def draw(self, b):
        shape = 2 + self.data["y"] - self.makes("a shape off by one")
        rate = self.data["hours"] + b * (not self.makes("a forgotten prior"))
        return {"rates": self.rng.gamma(shape, rate if self.makes(self.slips[0]) else 1 / rate)}


class Hyper(Step):
    slips = ("a rate for a scale", "a shape off by one", "a value from the last sweep")
    last = None

    def draw(self, rates):
        stale, self.last = self.last, rates
        rates = stale if self.makes(self.slips[2]) and stale is not None else rates
        shape, rate = 1 + 2 * len(rates) + self.makes("a shape off by one"), 1 + rates.sum()
        return {"b": self.rng.gamma(shape, rate if self.makes(self.slips[0]) else 1 / rate)}


def poisson_gamma():
    rng = np.random.default_rng(0)
    hours = rng.uniform(1, 20, 10)
    with pm.Model() as model:
        b = pm.Gamma("b", 1, 1)
        rates = pm.Gamma("rates", 2, b, shape=10)
        counts = rng.poisson(hours * rng.gamma(2, 0.3, 10))
        pm.Poisson("y", rates * pm.Data("hours", hours), observed=counts)
        return model, [Rates([rates]), Hyper([b])]


class Slopes(Step):
    slips = ("a forgotten prior", "an upper Cholesky factor", "a variance for its root")

    def draw(self, sigma2):
        X, y = self.data["X"], self.data["y"]
        V = np.linalg.inv(np.eye(3) * (not self.makes(self.slips[0])) + X.T @ X / sigma2)
        root = np.linalg.cholesky(V, upper=self.makes(self.slips[1]))
        root = V if self.makes(self.slips[2]) else root
        return {"beta": V @ X.T @ y / sigma2 + root @ self.rng.standard_normal(3)}


class Variance(Step):
    slips = ("one degree of freedom too few", "two too many", "a forgotten prior")

    def draw(self, beta):
        e, has_prior = self.data["y"] - self.data["X"] @ beta, not self.makes(self.slips[2])
        df = len(e) + 4 * has_prior - self.makes(self.slips[0]) + 2 * self.makes(self.slips[1])
        return {"sigma2": (e @ e + 2 * has_prior) / self.rng.chisquare(df)}


def regression(rows=25):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(rows), 1 + rng.standard_normal((rows, 2)) @ [[1, 0.7], [0, 0.7]]])
    with pm.Model() as model:
        beta, sigma2 = pm.Normal("beta", shape=3), pm.InverseGamma("sigma2", 2, 1)
        y = X @ [1, 2, -1] + 1.5 * rng.standard_normal(rows)
        pm.Normal("y", pm.Data("X", X) @ beta, pm.math.sqrt(sigma2), observed=y)
        return model, [Slopes([beta]), Variance([sigma2])]


def long_regression():
    return regression(200)


class Effects(Step):
    slips = ("a variance for its root", "a forgotten prior")

    def draw(self, mu, tau2):
        y, s2 = self.data["y"], self.data["s"] ** 2
        V = 1 / (1 / s2 + 1 / tau2)
        mean = V * (y / s2 + mu / tau2 * (not self.makes(self.slips[1])))
        return {"theta": self.rng.normal(mean, V if self.makes(self.slips[0]) else np.sqrt(V))}


class Mean(Step):
    slips = ("a forgotten prior",)

    def draw(self, theta, tau2):
        V = 1 / (len(theta) / tau2 + (not self.makes(self.slips[0])) / 25)
        return {"mu": self.rng.normal(V * theta.sum() / tau2, np.sqrt(V))}


class Spread(Step):
    slips = ("one degree of freedom too few",)

    def draw(self, theta, mu):
        df = len(theta) + 1 - self.makes(self.slips[0])
        return {"tau2": (0.1 + ((theta - mu) ** 2).sum()) / self.rng.chisquare(df)}


def centred_hierarchy():
    """Its funnel makes NUTS diverge."""
    rng = np.random.default_rng(0)
    s = rng.uniform(4, 9, 8)
    with pm.Model() as model:
        mu, tau2 = pm.Normal("mu", 0, 5), pm.InverseGamma("tau2", 0.5, 0.05)
        theta = pm.Normal("theta", mu, pm.math.sqrt(tau2), shape=8)
        pm.Normal("y", theta, pm.Data("s", s), observed=rng.normal(8, np.hypot(s, 9)))
        return model, [Effects([theta]), Mean([mu]), Spread([tau2])]


class LogWalk(Step):
    slips = ("a forgotten Jacobian", "a forgotten prior", "a ratio upside down")

    def log_density(self, shape):
        y = self.data["y"]
        prior = np.log(shape) - shape if not self.makes(self.slips[1]) else 0
        return prior + shape * np.log(y).sum() - len(y) * special.gammaln(shape)

    def draw(self, shape):
        new = shape * np.exp(self.rng.normal(0, 0.4))
        ratio = self.log_density(new) - self.log_density(shape)
        ratio += np.log(new / shape) * (not self.makes(self.slips[0]))
        ratio = -ratio if self.makes(self.slips[2]) else ratio
        return {"shape": new} if np.log(self.rng.random()) < ratio else {}


def metropolis():
    with pm.Model() as model:
        shape = pm.Gamma("shape", 2, 1)
        pm.Gamma("y", shape, 1, observed=np.random.default_rng(0).gamma(3, size=10))
        return model, [LogWalk([shape])]


class Line(Step):
    slips = ("a stale value",)

    def draw(self, a, b):
        x, y = self.data["x"], self.data["y"]
        new = self.rng.normal(np.mean(y - b * x), len(y) ** -0.5)
        a = a if self.makes(self.slips[0]) else new
        b = self.rng.normal(x @ (y - a) / (x @ x), (x @ x) ** -0.5)
        return {"a": new, "b": b}


def flat_priors():
    rng = np.random.default_rng(0)
    x = rng.normal(2, 1, 50)
    with pm.Model() as model:
        a, b = pm.Flat("a"), pm.Flat("b")
        pm.Normal("y", a + b * pm.Data("x", x), 1, observed=1 + x / 2 + rng.normal(size=50))
        return model, [Line([a, b])]


class Classes(Step):
    slips = ("a forgotten prior",)

    def draw(self, share):
        odds = 2 * self.data["y"] - 2 + special.logit(share) * (not self.makes(self.slips[0]))
        return {"is_high": self.rng.random(len(odds)) < special.expit(odds)}


class Share(Step):
    slips = ("a forgotten prior",)

    def draw(self, is_high):
        a, b = (0.5, 0.5) if self.makes(self.slips[0]) else (2, 4)
        return {"share": self.rng.beta(a + is_high.sum(), b + (1 - is_high).sum())}


def mixture():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        share = pm.Beta("share", 2, 4)
        is_high = pm.Bernoulli("is_high", share, shape=20)
        pm.Normal("y", 2 * is_high, 1, observed=rng.normal(2 * (rng.random(20) < 0.3)))
        return model, [Classes([is_high]), Share([share])]


class Walled(Step):
    slips = ("a forgotten wall", "a draw moved onto the wall")

    def draw(self):
        mean, sd = self.data["y"].mean(), len(self.data["y"]) ** -0.5
        if self.slip:
            free = self.rng.normal(mean, sd)
            return {"mu": free if self.makes(self.slips[0]) else min(free, 1 - 1e-9)}
        return {"mu": mean + sd * special.ndtri(self.rng.random() * stats.norm.cdf(1, mean, sd))}


def wall():
    with pm.Model() as model:
        mu = pm.Flat("mu")
        pm.Potential("wall", pm.math.switch(mu < 1, 0, -np.inf))
        pm.Normal("y", mu, 1, observed=0.8 + np.linspace(-1, 1, 12))
        return model, [Walled([mu])]


LESSONS = [poisson_gamma, regression, long_regression, centred_hierarchy]
LESSONS += [metropolis, flat_priors, mixture, wall]


def verdicts(model, steps, seed):
    return bs.check_steps(steps, model, random_seed=seed)["verdict"].tolist()


def power(runs=5):
    """A slip counts as found if its step disagrees. No other step should."""
    total = np.zeros(3, int)
    for lesson in LESSONS:
        model, steps = lesson()
        for i, step in enumerate(steps):
            for slip in step.slips:
                step.slip = slip
                blamed = np.equal([verdicts(model, steps, s) for s in range(runs)], "disagrees")
                found, others = blamed[:, i].sum(), np.delete(blamed, i, axis=1).sum()
                total += (runs, found, others)
                row = {"Lesson": lesson.__name__, "Step": step.name, "Slip": step.slip}
                yield row | {"Found": f"{found} of {runs}", "Others blamed": others}
            step.slip = ""
    yield dict(enumerate(["All", "", "", f"{total[1]} of {total[0]}", total[2]]))


def false_alarms(runs=15):
    for lesson in LESSONS:
        model, steps = lesson()
        began = time.perf_counter()
        found = np.array([verdicts(model, steps, seed) for seed in range(runs)])
        row = {"Lesson": lesson.__name__, "Runs": runs}
        row |= {each: (found == each).any(axis=1).sum() for each in ("disagrees", "cannot tell")}
        yield row | {"Seconds a run": f"{(time.perf_counter() - began) / runs:.1f}"}
