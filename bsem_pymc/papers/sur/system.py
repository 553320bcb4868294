"""Grunfeld's firms as a `System`."""

from collections.abc import Sequence

from bsem_pymc import datasets
from bsem_pymc.system import System


def system(firms: Sequence[str] = ("ge", "wh")) -> System:
    """The same posterior as `build_model`, with an equation named after each firm."""
    equations = [f"{firm}: invest_{firm} ~ value_{firm} + capital_{firm}" for firm in firms]
    return System(equations, datasets.load("grunfeld_wide"), time="year")
