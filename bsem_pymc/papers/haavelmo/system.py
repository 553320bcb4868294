"""Haavelmo's model as a `System`, and data simulated from it."""

import pandas as pd

from bsem_pymc import datasets
from bsem_pymc.options import Seed, generator, whole_number
from bsem_pymc.system import System


def system(data: pd.DataFrame | None = None) -> System:
    """The same posterior as a `System`. `data` needs ``investment`` too."""
    return System(
        "consumption ~ income \n income = consumption + investment",
        datasets.load("haavelmo") if data is None else data,
        default_prior="diffuse",
        restrictions=["0 < consumption[income] < 1"],
    )


def simulate(n: int, *, random_seed: Seed = None) -> pd.DataFrame:
    """Simulated data of Ibrahim's design: ``z ~ N(5, 2²)``, β = 5, α = 0.6 and σ² = 1."""
    rng = generator(random_seed)
    z = rng.normal(5, 2, whole_number(n, "n"))
    y = (5 + z + rng.standard_normal(n)) / (1 - 0.6)
    return pd.DataFrame({"consumption": y - z, "income": y, "investment": z})
