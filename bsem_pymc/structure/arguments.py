"""The arguments of a `System`, with their types checked."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from bsem_pymc.data.sample import Span
from bsem_pymc.data.table import period_text
from bsem_pymc.errors import ModelError
from bsem_pymc.options import choose
from bsem_pymc.structure.edition import EDITION, Edition
from bsem_pymc.structure.restrictions.regularity import Regularity

INTERNAL = ("regularity", "units", "edition")  # The arguments that no user gives.


_NOT_BY_EQUATION = {
    "equations": "To name an equation, write 'demand: q ~ p + income'.",
    "instruments": "It serves all equations. For first stages that differ, write each as an "
    "equation, such as 'x ~ z + w', and leave out instruments= and endogenous=.",
    "varying": "For a term of one equation, write 'demand[price]'.",
}


@dataclass(frozen=True)
class Arguments:
    """Everything but the data that defines a system, with its types checked."""

    equations: str
    endogenous: tuple[str, ...] = ()
    instruments: tuple[str, ...] = ()
    restrictions: tuple[str, ...] = ()
    derived: Mapping[str, str] = field(default_factory=dict)
    priors: Mapping[str, Any] = field(default_factory=dict)
    default_prior: str = "auto"
    keep_sign: bool | None = None
    groups: str | None = None
    varying: tuple[str, ...] = ()
    covariance: str = "common"
    weights: str | None = None
    time: str | None = None
    sample: Span | None = None
    absorb: tuple[str, ...] = ()
    errors: str = "normal"
    pooling: str = "none"
    missing: str = "drop"
    correlated: bool = True
    shrinkage: float | str | Mapping[str, float | str] | None = None
    censored: Mapping[str, tuple[float | None, float | None]] | None = None
    binary: tuple[str, ...] = ()
    regularity: Regularity | None = None  # Set by `Translog`.
    # These two let a saved model be read again as it was at first.
    units: tuple[str, ...] | None = None  # With `time`, what the index told; or None, to ask it.
    edition: Edition = field(default_factory=EDITION.get)

    @classmethod
    def checked(cls, equations: Any, **given: Any) -> "Arguments":
        values = {name: value for name, value in given.items() if value is not None}
        for name, value in values.items():
            if name in ("endogenous", "instruments", "restrictions", "varying", "absorb", "binary"):
                values[name] = _texts(value, name)
            elif name in ("derived", "priors"):
                if not isinstance(value, Mapping):
                    raise ModelError(f"{name}= must map names to values, as in {{'a[x]': ...}}.")
                _texts([*value, *(value.values() if name == "derived" else ())], name)
                values[name] = dict(value)
            elif name == "sample":
                values[name] = _span(value)
            elif name in ("keep_sign", "correlated"):
                if not isinstance(value, bool):
                    raise ModelError(f"{name}= must be True or False, not {value!r}.")
            elif name == "shrinkage":
                values[name] = _shrinkage(value)
            elif name == "censored":
                values[name] = _censored(value)
            elif not isinstance(value, str):
                raise ModelError(f"{name}= must be one name, as text, not {type(value).__name__}.")
        for name, options in (
            ("default_prior", ("auto", "diffuse", "weak", "reference")),
            ("covariance", ("common", "by_group")),
            ("errors", ("normal", "student")),
            ("pooling", ("none", "partial")),
            ("missing", ("drop", "keep")),
        ):
            choose(values.get(name, options[0]), options, name)
        arguments = cls("\n".join(_texts(equations, "equations")), **values)
        arguments._check_combinations()
        return arguments

    @property
    def tightnesses(self) -> dict[str, Any]:
        """Each a number or ``"auto"``, under the name that results give it."""
        if not isinstance(self.shrinkage, Mapping):
            return {} if self.shrinkage is None else {"shrinkage": self.shrinkage}
        return {k.replace("tightness", "shrinkage"): x for k, x in self.shrinkage.items()}

    def _check_combinations(self) -> None:
        if self.covariance == "by_group" and self.groups is None:
            raise ModelError(
                'covariance="by_group" needs groups=, the column that names the groups.'
            )
        if self.pooling == "partial" and not (self.varying and self.groups is not None):
            raise ModelError(
                'pooling="partial" needs groups=, and varying=, the coefficients that differ '
                "between them."
            )
        if self.pooling == "partial" and self.covariance == "by_group":
            raise ModelError(
                'pooling="partial" cannot be combined with covariance="by_group". If the groups\' '
                'variances differ, try errors="student" or weights=.'
            )
        if self.instruments and not self.correlated:
            raise ModelError(
                "correlated=False cannot be combined with instruments=: a regressor whose first "
                "stage is uncorrelated with the error is exogenous. Leave one of them out."
            )
        if self.shrinkage and self.covariance == "by_group":
            raise ModelError(
                'shrinkage= cannot be combined with covariance="by_group", since its prior is '
                "scaled by one Sigma."
            )


def _shrinkage(value: Any) -> float | str | dict[str, float | str]:
    if not isinstance(value, Mapping):
        return _tightness(value, "shrinkage=")
    known = ("tightness", "sum_of_coefficients", "initial_observation")
    given = {"tightness": "auto"} | {choose(k, known, "key of shrinkage="): value[k] for k in value}
    return {k: _tightness(given[k], f"In shrinkage=, '{k}'") for k in known if k in given}


def _tightness(value: Any, what: str) -> float | str:
    if isinstance(value, str) and value == "auto":
        return value
    if isinstance(value, bool) or not isinstance(value, Real) or not 1e-6 <= float(value) <= 1e6:
        raise ModelError(
            f'{what} must be a positive number, such as 0.2, or "auto", not {value!r}. A smaller '
            "one shrinks more. Leave it out for none."
        )
    return float(value)


def _censored(value: Any) -> dict[str, tuple[float | None, float | None]] | None:
    if not isinstance(value, Mapping):
        raise ModelError(
            "censored= must map each left side to its lower and upper limit, as in "
            "{'hours': (0, None)}."
        )
    _texts(list(value), "censored")
    return {name: _limits(ends, name) for name, ends in value.items()} or None


def _is_limit(x: Any) -> bool:
    is_too_large = isinstance(x, int) and abs(x) > 1e300
    return isinstance(x, Real) and not isinstance(x, bool) and not is_too_large


def _limits(given: Any, name: str) -> tuple[float | None, float | None]:
    """TOML has no None, so a model file gives ``[0, inf]`` or ``{lower = 0}``."""
    ends = given
    if isinstance(given, Mapping) and set(given) <= {"lower", "upper"}:
        ends = given.get("lower"), given.get("upper")
    is_pair = isinstance(ends, list | tuple) and len(ends) == 2
    if is_pair and all(x is None or _is_limit(x) for x in ends):
        lower = -math.inf if ends[0] is None else float(ends[0])
        upper = math.inf if ends[1] is None else float(ends[1])
        if lower < upper and (math.isfinite(lower) or math.isfinite(upper)):
            return lower if lower > -math.inf else None, upper if upper < math.inf else None
    raise ModelError(
        f"In censored=, '{name}' needs a lower limit and a higher upper one, of which one may be "
        f"None, as in (0, None). In a model file, write [0, inf]. It has {given!r}."
    )


def _texts(value: Any, name: str) -> tuple[str, ...]:
    if isinstance(value, Mapping):
        raise ModelError(
            f"{name}= takes one list, and not a mapping. {_NOT_BY_EQUATION.get(name, '')}".strip()
        )
    items = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    for item in items:
        if not isinstance(item, str):
            raise ModelError(f"{name}= must hold text, not {type(item).__name__}.")
    return items


def _span(value: Any) -> Span:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ModelError(
            f"sample= must be the first and last period, as in ('1990Q1', '2019Q4'), not {value!r}."
        )
    first, last = (None if end is None else period_text(end).strip() or None for end in value)
    return first, last
