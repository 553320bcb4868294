"""The arguments that every `fit` takes, checked once."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bsem_pymc.limits import check_memory, usable_cores
from bsem_pymc.options import seed_of, whole_number


@dataclass(frozen=True)
class Settings:
    draws: int
    tune: int
    chains: int
    cores: int
    seed: int
    progressbar: bool
    may_stop_tuning: bool = False  # If the user named no length.

    @classmethod
    def checked(
        cls,
        draws: int,
        tune: int | None,
        chains: int,
        cores: int | None,
        random_seed: Any,
        progressbar: bool,
    ) -> "Settings":
        chains = whole_number(chains, "chains")
        check_memory(
            5000.0 * chains, f"{chains:,} chains", "Ask for fewer chains, with more draws each."
        )
        return cls(
            whole_number(draws, "draws"),
            1000 if tune is None else whole_number(tune, "tune", 0, "tuning steps"),
            chains,
            min(chains, usable_cores() if cores is None else whole_number(cores, "cores", 1, None)),
            seed_of(random_seed),
            bool(progressbar),
            tune is None,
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
