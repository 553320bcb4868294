"""Checks of the simple arguments that many functions take: choices, counts and seeds."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np

from bsem_pymc.errors import ModelError, suggest
from bsem_pymc.limits import check_limit, check_memory

type Seed = int | np.random.Generator | None


def whole_number(value: Any, name: str, least: int = 1, limit: str | None = "memory") -> int:
    """`limit` names one of `LIMITS`. Otherwise there must be room for a few numbers for each."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if limit == "memory":
        check_memory(10.0 * min(int(value), 1e300), f"{value:,} {name}", f"Ask for fewer {name}.")
    elif limit:
        check_limit(limit, int(value), f"{name}=")
    return int(value)


def horizon_of(value: Any) -> int:
    return whole_number(value, "horizon", 0, "periods ahead")


def seed_of(random_seed: Seed) -> int:
    """An integer that reproduces a run, so that results can record it."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**62))
    return whole_number(random_seed, "random_seed", 0, None) % 2**63


def generator(random_seed: Seed) -> np.random.Generator:
    return np.random.default_rng(seed_of(random_seed))


def choose(value: Any, options: Iterable[str], what: str) -> str:
    """Return `value` if it is one of `options`."""
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise ModelError(f"There is no {what} '{value}'. {suggest(str(value), options)}")
    return value
