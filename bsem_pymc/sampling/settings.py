"""The arguments that every `fit` takes, checked once."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from bsem_pymc.errors import ModelError, suggest
from bsem_pymc.spec.limits import check_memory, usable_cores

type Seed = int | np.random.Generator | None


def whole_number(value: Any, name: str, least: int = 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def seed_of(random_seed: Seed) -> int:
    """An integer that reproduces a run, so that results can record it."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**62))
    return whole_number(random_seed, "random_seed", 0) % 2**63


def generator(random_seed: Seed) -> np.random.Generator:
    return np.random.default_rng(seed_of(random_seed))


def check_options(options: Iterable[str], allowed: Sequence[str], method: str) -> None:
    for name in options:
        if name not in allowed:
            known = [*allowed, "draws", "tune", "chains", "cores", "random_seed", "progressbar"]
            raise ModelError(
                f"The method '{method}' has no option '{name}'. {suggest(name, known)}"
            )


@dataclass(frozen=True)
class Settings:
    draws: int
    tune: int
    chains: int
    cores: int
    seed: int
    progressbar: bool

    @classmethod
    def checked(
        cls,
        method: str,
        draws: int | None,
        tune: int,
        chains: int,
        cores: int | None,
        random_seed: Any,
        progressbar: bool,
    ) -> "Settings":
        default = 1000 if method == "nuts" else 2500
        chains = whole_number(chains, "chains")
        check_memory(
            5000.0 * chains, f"{chains:,} chains", "Ask for fewer chains, with more draws each."
        )
        return cls(
            whole_number(default if draws is None else draws, "draws"),
            whole_number(tune, "tune", 0),
            chains,
            min(chains, usable_cores() if cores is None else whole_number(cores, "cores")),
            seed_of(random_seed),
            bool(progressbar),
        )

    def stamp(self, idata: xr.DataTree, **attrs: str) -> xr.DataTree:
        """Record on a result how to make it again."""
        for node in (idata, idata["posterior"]):
            node.attrs.update(attrs, random_seed=self.seed)
        return idata

    def generators(self, count: int | None = None) -> list[np.random.Generator]:
        """A stream for each chain, which depends on neither `cores` nor the number of chains."""
        return [
            np.random.Generator(np.random.SFC64(s))
            for s in np.random.SeedSequence(self.seed).spawn(count or self.chains)
        ]
