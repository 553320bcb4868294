"""How often 90% intervals hold the truth, and how wide they are. All samples are simulated."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from loky import get_reusable_executor
from scipy import stats

import bsem_pymc as bs
from benchmarks import cases
from bsem_pymc.errors import silenced
from bsem_pymc.features.calls import Call

_CAUTIONS = {"weak": "instruments are weak", "sign": "sign kept", "far": "far from its single"}
_CAUTIONS["prior"] = "and not the data"


class Design(NamedTuple):
    name: str
    equations: str
    data: pd.DataFrame  # The exogenous columns, with noise in the endogenous ones.
    truth: dict  # Any coefficient that is left out is 0.5.
    options: dict
    is_strong: bool = False
    draw: Callable | None = None  # Simulates a sample in place of `data`. Only `truth` is judged.


def _noise(rows, names, seed=0):
    rng = np.random.default_rng([rows, seed])
    return pd.DataFrame(rng.standard_normal((rows, len(names))), columns=names)


def _z(count):
    return [f"z{k}" for k in range(1, count + 1)]


def _correlated(size, rho):
    return (1 - rho) * np.eye(size) + rho


def feedback(rows, f, rho, slopes=(0.5, -0.5), count=3, name="", data=None, **options):
    """F is the first-stage statistic that the z would have without feedback."""
    truth = {f"x[{z}]": np.sqrt((f - 1) / rows) for z in _z(count)}
    truth |= {"y[w]": np.sqrt(30 / rows), "y[x]": slopes[0], "x[y]": slopes[1]}
    return Design(
        f"Feedback{name}: {rows} rows, F {f}, correlation {rho}, "
        f"slopes {slopes[0]} and {slopes[1]}",
        f"y ~ x + w \n x ~ y + {' + '.join(_z(count))}",
        _noise(rows, ["y", "x", *_z(count), "w"]).assign(**data or {}),
        truth | {"Sigma": _correlated(2, rho)},
        options,
        is_strong=f >= 30,
    )


def instruments(rows, count, concentration, rho, name="", data=None, **options):
    truth = {f"x[{z}]": np.sqrt(concentration / count / rows) for z in _z(count)}
    return Design(
        f"Instruments{name}: {rows} rows, K {count}, concentration {concentration}, "
        f"correlation {rho}",
        "y ~ x",
        _noise(rows, ["y", "x", *_z(count)]).assign(**data or {}),
        truth | {"Sigma": _correlated(2, rho)},
        {"endogenous": ["x"], "instruments": _z(count)} | options,
        is_strong=concentration >= 29 * count,
    )


def two_regressors(rows, count, concentrations):
    """Each regressor responds to its own half of the instruments."""
    truth = {
        f"x{i}[{z}]": np.sqrt(2 * concentration / count / rows) * (k % 2 == i - 1)
        for i, concentration in enumerate(concentrations, 1)
        for k, z in enumerate(_z(count))
    }
    return Design(
        f"Two endogenous regressors: {rows} rows, K {count}, concentrations "
        f"{concentrations[0]} and {concentrations[1]}",
        "y ~ x1 + x2 + w",
        _noise(rows, ["y", "x1", "x2", *_z(count), "w"]),
        truth | {"Sigma": _correlated(3, 0.6)},
        {"endogenous": ["x1", "x2"], "instruments": _z(count)},
        is_strong=min(concentrations) >= 29 * count,
    )


def three_equations(rows, f):
    lines = ["a ~ b + c + z1 + z2", "b ~ c + z3 + z4", "c ~ a + z5 + z6"]
    truth = {f"{'abc'[k // 2]}[{z}]": np.sqrt((f - 1) / rows) for k, z in enumerate(_z(6))}
    return Design(
        f"Three equations: {rows} rows, F {f}",
        "\n".join(lines),
        _noise(rows, ["a", "b", "c", *_z(6)]),
        truth | {"a[c]": -0.4, "b[c]": -0.5, "Sigma": _correlated(3, 0.5)},
        {},
        is_strong=f >= 30,
    )


def at_an_estimate(name, arguments, estimator):
    """A real model's own exogenous data, with its estimate and residual covariance as the truth."""
    equations, data = arguments
    model = bs.System(equations, data)
    structure, estimate = model._spec, model.estimate(estimator)["estimate"]
    errors = structure.layout.matrix() @ structure.matrix(estimate.to_numpy())[:, : structure.size]
    truth = dict(estimate, Sigma=errors.T @ errors / len(errors))
    return Design(f"{name} at {estimator.upper()}", equations, data, truth, {})


def growth_rates(rows, slopes, rho):
    """Consumption and investment growth, with GDP adding up around US data's remainder."""
    equations = """
    c: dlog(consumption) ~ dlog(gdp) + lag(dlog(consumption))
    i: dlog(investment) ~ dlog(gdp) + lag(diff(tbill))
    gdp = consumption + investment + other
    """
    truth = {"c[Intercept]": 0.008 * (0.8 - slopes[0]), "c[lag(dlog(consumption))]": 0.2}
    truth |= {"i[Intercept]": 0.008 * (1 - slopes[1]), "i[lag(diff(tbill))]": -0.005}
    truth |= {"c[dlog(gdp)]": slopes[0], "i[dlog(gdp)]": slopes[1]}
    truth["Sigma"] = _correlated(2, rho) * np.outer(*[[0.004, 0.025]] * 2)
    name = f"Growth rates: {rows} rows, correlation {rho}, slopes {slopes[0]} and {slopes[1]}"
    return Design(name, equations, bs.datasets.load("us_macro")[: rows + 2], truth, {})


def varying_weights(rows, f):
    data = _noise(rows, ["y", "x", "z1", "z2", "w"]).assign(share=np.linspace(0.1, 1, rows))
    strength = np.sqrt((f - 1) / rows)
    return Design(
        f"Weights that vary: {rows} rows, F {f}",
        "y ~ total + w \n x ~ z1 + z2 \n total = share * y + x",
        data,
        {"x[z1]": strength, "x[z2]": strength, "Sigma": _correlated(2, 0.6)},
        {},
    )


def ring(size, rows):
    """Each variable depends on the next, and has an instrument of its own."""
    lines = [f"y{i} ~ y{(i + 1) % size} + x{i}" for i in range(size)]
    data = _noise(rows, [f"{letter}{i}" for letter in "xy" for i in range(size)])
    name = f"Uncorrelated ring: {size} equations, {rows} rows"
    return Design(name, lines, data, {"Sigma": np.eye(size)}, {"correlated": False})


def pairs(count, rows, most):
    """Pairs of equations with feedback. One of each has a single instrument, and one has `most`."""
    lines, columns, truth = [], [], {"Sigma": np.eye(2 * count)}
    for i in range(count):
        own = [f"z{i}_{k}" for k in range(most)]
        lines += [f"y{i} ~ x{i} + w{i}", f"x{i} ~ y{i} + {' + '.join(own)}"]
        columns += [f"y{i}", f"x{i}", f"w{i}", *own]
        truth |= {f"y{i}[w{i}]": 1.0, f"y{i}[x{i}]": 0.8, f"x{i}[y{i}]": 0.6}
    name = f"Uncorrelated pairs: {2 * count} equations, {rows} rows, K 1 and {most}"
    return Design(name, lines, _noise(rows, columns), truth, {"correlated": False})


def uncorrelated_designs():
    for rows, f in ((20, 30), (20, 2), (200, 2)):
        yield feedback(rows, f, 0.0, name=", uncorrelated", correlated=False)
    yield feedback(100, 2, 0.0, count=30, name=", uncorrelated, K 30", correlated=False)
    yield ring(3, 25)
    yield ring(30, 25)
    yield pairs(5, 25, 4)
    yield pairs(3, 25, 10)


def nonlinear_designs():
    yield growth_rates(200, (0.4, 1.2), 0.4)
    yield growth_rates(30, (0.4, 1.2), 0.4)
    yield growth_rates(80, (0.2, 2.5), -0.3)
    yield varying_weights(100, 30)
    yield varying_weights(40, 4)


def designs():
    for rows, f, rho in (
        *((20, 30, 0.6), (20, 2, 0.6), (200, 30, 0.6), (200, 2, 0.6)),
        *((200, 2, 0.9), (20, 30, 0.98), (200, 30, 0.98)),
    ):
        yield feedback(rows, f, rho)
    yield feedback(50, 5, -0.6, (-1, 0.7))
    yield feedback(50, 5, 0, (-0.5, 2))
    yield feedback(50, 10, 0.9, (0.6, 0.8))
    yield at_an_estimate("Mroz's hours and wage", cases.hours_and_wage(), "fiml")
    for estimator in ("3sls", "fiml"):
        klein = cases.example("klein")._arguments.equations, bs.datasets.load("klein")
        yield at_an_estimate("Klein", klein, estimator)
    for settings in (
        *((200, 3, 90, 0.6), (200, 3, 3, 0.9), (200, 10, 20, 0.8), (500, 30, 60, 0.6)),
        *((500, 30, 30, 0.8), (2000, 100, 50, 0.5), (500, 30, 0, 0.8)),
    ):
        yield instruments(*settings)

    yield three_equations(200, 60)
    yield three_equations(60, 5)
    yield two_regressors(300, 4, (200, 200))
    yield two_regressors(500, 20, (30, 30))
    yield two_regressors(500, 20, (400, 15))
    panel = {"data": {"g": np.arange(100) % 20}, "groups": "g", "varying": ["Intercept"]}
    halves = {"data": {"g": np.arange(200) % 2}, "groups": "g"}
    yield feedback(100, 30, 0.6, name=", 20 groups' intercepts", **panel)
    yield feedback(100, 4, 0.8, name=", 20 groups' intercepts", **panel)
    yield feedback(
        200, 5, 0.6, name=", 2 groups' Σ", varying=["Intercept"], covariance="by_group", **halves
    )
    yield feedback(200, 10, 0.6, name=", 2 groups' slopes", varying=["y[x]"], **halves)
    yield instruments(100, 10, 30, 0.8, name=", 20 groups' intercepts", **panel)
    weights = {"weight": np.geomspace(0.2, 5, 50)}
    yield feedback(50, 5, 0.6, name=", weights", data=weights, weights="weight")
    yield feedback(50, 5, 0.6, name=", equality", restrictions=["y[x] + x[y] = 0"])
    yield feedback(50, 5, 0.6, name=", inequality", restrictions=["x[y] < 0"])
    yield feedback(50, 5, 0.6, name=", stated prior", priors={"x[y]": "Normal(0, 1)"})
    yield feedback(500, 2, 0.8, count=30, name=", K 30")


def _analyse(data, rng, *, design, slopes):
    model = bs.System(design.equations, data, **design.options)
    idata = model.fit(draws=1000, tune=300, chains=2, cores=1, random_seed=rng, progressbar=False)
    draws, said = model._names.table(idata["posterior"]), " ".join(model._cautions(idata))
    low, high = np.quantile([draws[name] for name in slopes.index], [0.05, 0.95], axis=(1, 2))
    table = pd.DataFrame({"covers": (low < slopes) & (slopes < high), "width": high - low})
    structure = model._spec
    spare = structure.counts.sum() - len(structure.coefficients.terms[0])
    table["liml"] = 2 * stats.t.ppf(0.95, spare) * _classical_errors(model)
    return table.assign(**{kind: words in said for kind, words in _CAUTIONS.items()})


def _classical_errors(model):
    """LIML's; or under ar(), which it does not take, those of Fair's 2SLS."""
    structure = model._spec
    if (
        structure.tied
        or structure.refusal(Call.TWO_SLS)
        or structure.instruments.rank >= structure.counts.sum()
    ):
        return np.nan
    return model.estimate("2sls" if structure.is_filtered else "liml")["se"]


def _drawn(number, design):
    rng = np.random.default_rng([1, number])
    with silenced():
        return _analyse(design.draw(rng), rng, design=design, slopes=pd.Series(design.truth))


def measure(design, samples):
    """By slope of the equations as written: coverage, median widths, and the rates of warnings."""
    if design.draw is not None:
        tables = get_reusable_executor().map(partial(_drawn, design=design), range(samples))
        return _by_slope(pd.concat(tables).rename_axis("name"), 0)
    model = bs.System(design.equations, design.data, **design.options)
    coefficients, layout = model._spec.coefficients, model._spec.layout
    truth = {
        name: design.truth.get(coefficients.place_names[place], 0.5)
        for name, place in zip(coefficients.names, coefficients.place, strict=True)
    }
    is_written = np.array([not equation.is_first_stage for equation in layout.equations])
    is_slope = is_written[coefficients.equation] & (coefficients.column > 0)
    slopes = pd.Series(truth)[is_slope[coefficients.place]]
    truth["Sigma"] = design.truth["Sigma"]
    analyse = partial(_analyse, design=design, slopes=slopes)
    study = bs.run_study(model, truth, samples, analyse=analyse, random_seed=1, progressbar=False)
    return _by_slope(study.results, len(study.failures))


def _by_slope(results, failures):
    by_slope = results.astype(float).groupby("name", sort=False)
    table = by_slope.mean().assign(**by_slope[["width", "liml"]].median())
    return table.assign(failures=failures)


def intervals(samples=400, chosen=None):
    """A row for each design, and last their average. LIML's width uses a t quantile."""
    averages = []
    for design in chosen or designs():
        table = measure(design, samples)
        ratio, first = table["width"] / table["liml"], table.iloc[0]
        averages.append(table["covers"].mean())
        is_met = table["covers"].min() >= 0.82 and not first["failures"]
        # A full-information interval can rightly be narrower, as for the exogenous regressors.
        is_met &= not design.is_strong or (ratio.max() <= 1.15 and ratio.iloc[0] >= 0.85)
        yield {
            "Design": design.name,
            "Coverage": f"{averages[-1]:.1%}",
            "Lowest": f"{table['covers'].min():.1%}",
            "Each slope's coverage, and median width beside LIML's": "; ".join(
                f"{name} {row.covers:.1%}, {row.width:.3g} ({row.liml:.3g})"
                for name, row in table.iterrows()
            ),
            "Width over LIML's": f"{ratio.min():.2f} to {ratio.max():.2f}",
            "Warnings": ", ".join(f"{kind} {first[kind]:.1%}" for kind in _CAUTIONS),
            "Target": "met" if is_met else f"MISSED, {first['failures']:.0f} fits failed",
        }
    row = dict.fromkeys(range(7), "") | {0: "Average", 1: f"{np.mean(averages):.1%}"}
    yield row | {6: cases.verdict(np.mean(averages), 0.88)}


def intervals_under_weak(samples=400):
    """Some of the same designs, under the prior that the reference prior improves on."""
    chosen = [
        feedback(20, 2, 0.6),
        feedback(200, 2, 0.9),
        at_an_estimate("Mroz's hours and wage", cases.hours_and_wage(), "fiml"),
        instruments(500, 30, 30, 0.8),
    ]
    weak = [d._replace(options=d.options | {"default_prior": "weak"}) for d in chosen]
    return intervals(samples, weak)


def intervals_in_nonlinear_systems(samples=400):
    return intervals(samples, list(nonlinear_designs()))


def intervals_with_uncorrelated_errors(samples=400):
    return intervals(samples, list(uncorrelated_designs()))
