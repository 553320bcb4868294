"""Priors as frozen values, read from text or from a PyMC distribution."""

import ast
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.errors import ModelError, suggest
from bsem_pymc.priors import families as f

INF = math.inf
# Each family's parameters in PyMC's order, with their defaults.
_SIGNATURES: dict[str, dict[str, float | None]] = {
    "Flat": {},
    "HalfFlat": {},
    "Uniform": {"lower": 0.0, "upper": 1.0},
    "Normal": {"mu": 0.0, "sigma": 1.0},
    "HalfNormal": {"sigma": 1.0},
    "TruncatedNormal": {"mu": 0.0, "sigma": 1.0, "lower": -INF, "upper": INF},
    "StudentT": {"nu": None, "mu": 0.0, "sigma": 1.0},
    "Cauchy": {"alpha": None, "beta": None},
    "HalfCauchy": {"beta": None},
    "Laplace": {"mu": None, "b": None},
    "LogNormal": {"mu": 0.0, "sigma": 1.0},
    "Beta": {"alpha": None, "beta": None},
    "Gamma": {"alpha": None, "beta": None},
    "Exponential": {"lam": 1.0},
    "InverseGamma": {"alpha": None, "beta": None},
}
_OPERATOR_NAMES = {name.lower(): name for name in _SIGNATURES} | {
    "t": "StudentT",
    "invgamma": "InverseGamma",
}


@dataclass(frozen=True)
class Distribution:
    """The density ``exp(log_kernel(family, parameters, x) + log_constant)`` between two bounds."""

    text: str
    family: int
    parameters: tuple[float, ...] = field(default=(), repr=False)
    log_constant: float = 0.0
    lower: float = -INF
    upper: float = INF

    @property
    def is_proper(self) -> bool:
        return self.family not in (f.FLAT, f.POWER_LAW) or math.isfinite(self.upper - self.lower)

    def _functions(self) -> tuple[Callable[[Any], Floats], Callable[[Any], Floats]]:
        """The distribution function and its inverse, before any truncation but a normal's."""
        from scipy import stats

        p = np.array(self.parameters)
        if self.family == f.TABLE:
            x, density = p[: len(p) // 2], np.exp(p[len(p) // 2 :])
            mass = np.append(0.0, np.cumsum(np.diff(x) * (density[1:] + density[:-1])))
            return lambda at: np.interp(at, x, mass), lambda share: np.interp(share, mass, x)
        dist = {
            f.FLAT: lambda: stats.uniform(self.lower, self.upper - self.lower),
            f.NORMAL: lambda: stats.truncnorm(
                *(np.array([self.lower, self.upper]) - p[0]) / p[1], *p
            ),
            f.STUDENT_T: lambda: stats.t(*p),
            f.LAPLACE: lambda: stats.laplace(*p),
            f.LOG_NORMAL: lambda: stats.lognorm(p[1], scale=np.exp(p[0])),
            f.BETA: lambda: stats.beta(*p),
            f.GAMMA: lambda: stats.gamma(p[0], scale=1 / p[1]),
            f.INVERSE_GAMMA: lambda: stats.invgamma(p[0], scale=p[1]),
        }[self.family]()
        return dist.cdf, dist.ppf

    def probability(self, x: Floats) -> Floats:
        """The distribution function."""
        cdf = self._functions()[0]
        below, above = cdf([self.lower, self.upper])
        return (cdf(np.clip(x, self.lower, self.upper)) - below) / (above - below)

    def quantile(self, share: Floats) -> Floats:
        cdf, inverse = self._functions()
        below, above = cdf([self.lower, self.upper])
        return inverse(below + share * (above - below))

    def between(self, lower: float, upper: float) -> "Distribution":
        """The distribution truncated to narrower bounds."""
        lower, upper = max(lower, self.lower), min(upper, self.upper)
        if self.family == f.NORMAL:
            constant = _log_constant(f.NORMAL, list(self.parameters), lower, upper)
        else:
            a, b, c, d = self._functions()[0]([self.lower, lower, upper, self.upper])
            constant = self.log_constant - math.log(max((c - b) / (d - a), 1e-300))
        return replace(self, log_constant=constant, lower=lower, upper=upper)


class Tilt(NamedTuple):
    """A factor ``(v + floor)^(-power/2)``, where v is one error's variance given some others."""

    equations: tuple[int, ...]  # Those others, and last its own.
    power: float
    floor: float


@dataclass(frozen=True, eq=False)
class CovariancePrior:
    """``Σ ~ InverseWishart(df, scale)``. With both zero it is the diffuse ``|Σ|^-(G+1)/2``.

    If Σ is diagonal, this holds for each variance by itself, with G = 1.
    """

    text: str
    df: float
    scale: Floats
    unit_variances: tuple[int, ...] = ()  # Equations whose errors are then scaled to variance 1.
    tilts: tuple[Tilt, ...] = ()  # Only of those.

    @property
    def is_proper(self) -> bool:
        return self.df > 0


def read_distribution(prior: Any, where: str) -> Distribution:
    """Read the prior of one coefficient."""
    if isinstance(prior, Distribution):
        return prior
    if not isinstance(prior, str):
        return _from_pymc(prior, where)
    name, args, keywords = _call(prior, where)
    signature = _SIGNATURES.get(name)
    if (
        signature is not None
        and len(args) <= len(signature)
        and set(keywords) <= set(list(signature)[len(args) :])
    ):
        values = signature | dict(zip(signature, args, strict=False)) | keywords
        if all(isinstance(value, int | float) for value in values.values()):
            return closed_form(name, [float(value) for value in values.values()], where)  # type: ignore[arg-type]
    import pymc as pm

    known = [key for key in pm.distributions.continuous.__all__ if hasattr(pm, key)]
    if name not in known:
        raise ModelError(f"{where}: '{name}' is not a PyMC distribution. {suggest(name, known)}")
    try:
        built = getattr(pm, name).dist(*args, **keywords)
    except Exception as error:  # PyMC raises many kinds for a wrong argument.
        raise ModelError(f"{where}: '{prior}' has the wrong arguments: {error}") from error
    return _from_pymc(built, where, prior)


def _call(text: str, where: str) -> tuple[str, list[Any], dict[str, Any]]:
    """Split ``Name(1, b=2)`` into its parts. Only literals can be arguments."""
    try:
        call: Any = ast.parse(text.strip()[:100_000], mode="eval").body
        call = ast.Call(call, [], []) if isinstance(call, ast.Name) else call
        name = ast.unparse(call.func).removeprefix("pm.").removesuffix(".dist")

        def literal(node: ast.expr) -> Any:
            infinities = {"inf": INF, "-inf": -INF}
            value = infinities.get(ast.unparse(node)) or ast.literal_eval(node)
            return np.asarray(value, float).tolist()

        return (
            name,
            [literal(a) for a in call.args],
            {k.arg: literal(k.value) for k in call.keywords},
        )
    except (
        SyntaxError,
        ValueError,
        TypeError,
        AttributeError,
        ArithmeticError,
        RecursionError,
        MemoryError,
    ) as error:
        raise ModelError(
            f"{where}: cannot read the prior '{text[:200]}'. Write a distribution with numbers "
            "for arguments, such as 'Normal(0, 1)' or 'Beta(alpha=5, beta=5)'."
        ) from error


def closed_form(name: str, p: list[float], where: str) -> Distribution:
    named = dict(zip(_SIGNATURES[name], p, strict=True))
    text = f"{name}({', '.join(f'{key}={value:.12g}' for key, value in named.items())})"
    lower, upper = named.pop("lower", -INF), named.pop("upper", INF)
    for key, value in named.items():
        is_location = key == "mu" or (name, key) == ("Cauchy", "alpha")
        if not math.isfinite(value) or not (is_location or 1e-100 < value < 1e100):
            raise ModelError(
                f"{where}: in {text}, {key} must be {'finite' if is_location else 'positive'}."
            )
    if not lower < upper:
        raise ModelError(f"{where}: in {text}, lower must be below upper.")
    if name.startswith("Half") or name in (
        "LogNormal",
        "Beta",
        "Gamma",
        "Exponential",
        "InverseGamma",
    ):
        lower, upper = 0.0, 1.0 if name == "Beta" else INF
    family, p = {
        "HalfNormal": (f.NORMAL, [0.0, *p]),
        "Normal": (f.NORMAL, p),
        "TruncatedNormal": (f.NORMAL, p[:2]),
        "StudentT": (f.STUDENT_T, p),
        "Cauchy": (f.STUDENT_T, [1.0, *p]),
        "HalfCauchy": (f.STUDENT_T, [1.0, 0.0, *p]),
        "Laplace": (f.LAPLACE, p),
        "LogNormal": (f.LOG_NORMAL, p),
        "Beta": (f.BETA, p),
        "Gamma": (f.GAMMA, p),
        "Exponential": (f.GAMMA, [1.0, *p]),
        "InverseGamma": (f.INVERSE_GAMMA, p),
    }.get(name, (f.FLAT, []))
    return Distribution(
        text, family, tuple(p), _log_constant(family, p, lower, upper), lower, upper
    )


def _log_constant(family: int, p: list[float], lower: float, upper: float) -> float:
    log, lgamma = math.log, math.lgamma
    match family:
        case f.NORMAL | f.LOG_NORMAL:
            ends = [(x - p[0]) / p[1] / math.sqrt(2) for x in (lower, upper)]
            a, b = ends if ends[0] > 0 else (-ends[1], -ends[0])
            mass = 0.5 * (math.erfc(a) - math.erfc(b)) if family == f.NORMAL else 1.0
            return -log(p[1] * math.sqrt(2 * math.pi)) - log(max(mass, 1e-300))
        case f.STUDENT_T:
            whole = (
                lgamma((p[0] + 1) / 2) - lgamma(p[0] / 2) - log(p[2] * math.sqrt(p[0] * math.pi))
            )
            return whole + (log(2) if lower == 0 else 0.0)
        case f.LAPLACE:
            return -log(2 * p[1])
        case f.BETA:
            return lgamma(p[0] + p[1]) - lgamma(p[0]) - lgamma(p[1])
        case f.GAMMA | f.INVERSE_GAMMA:
            return p[0] * log(p[1]) - lgamma(p[0])
    return -log(upper - lower) if math.isfinite(upper - lower) else 0.0


def normal(mean: float, sd: float) -> Distribution:
    text = f"Normal(mu={mean:.4g}, sigma={sd:.4g})"
    return Distribution(text, f.NORMAL, (mean, sd), _log_constant(f.NORMAL, [mean, sd], -INF, INF))


def _operator(prior: Any, where: str) -> Any:
    op: Any = getattr(getattr(prior, "owner", None), "op", None)
    if not hasattr(op, "dist_params"):
        raise ModelError(
            f"{where}: a prior is a PyMC distribution made with .dist(), such as "
            f"pm.Normal.dist(0, 1), or its text, 'Normal(0, 1)'; not {prior!r}."
        )
    from pymc.pytensorf import rvs_in_graph

    if rvs_in_graph(op.dist_params(prior.owner)) if op.name else False:
        raise ModelError(f"{where}: a prior's parameters must be numbers, not random variables.")
    return op


def _parameters(prior: Any) -> list[Any]:
    nodes = prior.owner.op.dist_params(prior.owner)
    return [
        np.asarray(n.data if hasattr(n, "data") else n.eval(mode="FAST_COMPILE"), float)
        for n in nodes
    ]


def _from_pymc(prior: Any, where: str, text: str | None = None) -> Distribution:
    op = _operator(prior, where)
    if prior.ndim or not prior.dtype.startswith("float"):
        raise ModelError(f"{where}: the prior must be a continuous distribution of one number.")
    name = _OPERATOR_NAMES.get((op.name or "").replace("_", ""))
    if name is None:
        return _tabulate(prior, text or type(op).__name__.removesuffix("RV"), where)
    p = [float(value) for value in _parameters(prior)]
    if name in ("Gamma", "Exponential"):  # The operator holds the scale, and the family the rate.
        p[-1] = 1.0 / p[-1] if p[-1] else 0.0
    return closed_form(name, p[1:] if name == "HalfNormal" else p, where)


def _tabulate(prior: Any, text: str, where: str) -> Distribution:
    """Hold any other density on a grid so fine that interpolation errs by about 1e-5."""
    import pymc as pm
    import pytensor.tensor as pt

    x = pt.dvector("x")
    try:
        function = pm.compile([x], pm.logp(prior, x), mode="FAST_COMPILE")
        many = pm.distributions.shape_utils.change_dist_size(prior, 2000)
        sample = np.sort(pm.draw(many, random_seed=0, mode="FAST_COMPILE"))
    except Exception as error:
        raise ModelError(f"{where}: the prior cannot be evaluated: {error}") from error

    def log_density(points: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return function(points)

    if "Censored" in type(prior.owner.op).__name__ or (sample[2:] == sample[:-2]).any():
        raise ModelError(
            f"{where}: the prior '{text}' puts mass on single values, which no sampler here can "
            "draw. Use a continuous one: pm.Truncated.dist bounds a distribution without that."
        )
    spread = sample[1500] - sample[500]
    grid = np.union1d(sample, sample[1000] + spread * np.sinh(np.linspace(-14, 14, 8001)))
    for _ in range(12):  # Close in on the ends of the support.
        for j in np.flatnonzero(np.diff(np.isfinite(log_density(grid))))[::-1]:
            grid = np.insert(grid, j + 1, np.linspace(grid[j], grid[j + 1], 18)[1:-1])
    inside = grid[np.isfinite(log_density(grid))]
    if len(inside) < 100:
        raise ModelError(f"{where}: the prior '{text}' has no density. Check its parameters.")
    near = spread * np.geomspace(1e-12, 1, 1500)
    grid = np.unique(
        np.clip(np.concatenate([grid, inside[0] + near, inside[-1] - near]), inside[0], inside[-1])
    )
    values = np.nan_to_num(log_density(grid), nan=-1e12, neginf=-1e12)
    return Distribution(
        text, f.TABLE, (*grid.tolist(), *values.tolist()), 0.0, float(grid[0]), float(grid[-1])
    )


def covariance_prior(prior: Any, size: int, is_diagonal: bool = False) -> CovariancePrior:
    """Read the prior of Σ: an inverse Wishart, an inverse gamma for variances, or 'diffuse'."""
    where = "In the prior of 'Sigma'"
    if isinstance(prior, str) and prior.strip() == "diffuse":
        return CovariancePrior("diffuse", 0.0, np.zeros((size, size)))
    if isinstance(prior, str):
        name, args, keywords = _call(prior, where)
        args += [
            keywords.pop(key)
            for key in ("nu", "scale")[len(args) :]
            if key in keywords and name == "InverseWishart"
        ]
    else:
        is_wishart = _operator(prior, where).name == "inverse_wishart"
        name, args, keywords = (
            ("InverseWishart", _parameters(prior), {}) if is_wishart else ("", [], {})
        )
    if (size == 1 or is_diagonal) and name in ("", "InverseGamma"):
        single = read_distribution(prior, where)
        if single.family == f.INVERSE_GAMMA:
            alpha, beta = single.parameters
            return CovariancePrior(single.text, 2 * alpha, 2 * beta * np.eye(size))
    if name != "InverseWishart" or len(args) != 2 or keywords or np.ndim(args[0]):
        raise ModelError(
            f"{where}: write 'InverseWishart(nu, scale)', 'diffuse' or, for one equation or "
            "uncorrelated errors, 'InverseGamma(alpha, beta)'. Others are not supported."
        )
    df, given = float(args[0]), np.asarray(args[1], float)
    if given.shape not in ((), (size,), (size, size)):
        raise ModelError(
            f"{where}: the scale must be a number, {size} variances or a {size} × {size} matrix."
        )
    scale = given.copy() if given.ndim == 2 else np.diag(np.broadcast_to(given, size))
    try:
        np.linalg.cholesky(scale)
        valid = np.isfinite(scale).all() and np.allclose(scale, scale.T, rtol=1e-8, atol=0)
    except np.linalg.LinAlgError:
        valid = False
    if not valid or not size - 1 < df < INF:
        raise ModelError(
            f"{where}: nu must exceed {size - 1}, and the scale be symmetric and positive definite."
        )
    if is_diagonal and np.tril(scale, -1).any():
        raise ModelError(f"{where}: with correlated=False, the scale must be diagonal.")
    text = f"InverseWishart(nu={df!r}, scale={given.tolist()!r})"
    return CovariancePrior(text, df - (size - 1) * is_diagonal, scale)  # Or else its marginals.
