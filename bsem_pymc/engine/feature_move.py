"""What a feature's ``move.py`` must have: a class `Move` that derives from `FeatureMove`."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.kernels.arrays import State, Target
from bsem_pymc.engine.kernels.moves.elliptical import Ellipse
from bsem_pymc.engine.kernels.rows import Auxiliaries, RowData
from bsem_pymc.engine.posterior import Posterior
from bsem_pymc.engine.state import zeros

type Calls = list[Callable[[], Any]]


class Workspace(NamedTuple):
    """One chain's arrays, which all its moves share."""

    posterior: Posterior
    target: Target
    rows: RowData
    auxiliaries: Auxiliaries
    state: State


class FeatureMove:
    """Each chain has its own. It draws a feature's parameters, and changes the rows to match."""

    changes_regressors = False  # As new weights or a new filter do.
    changes_prior = False  # That of `RowData`, of which a chain then has its own.

    def __init__(self, feature: Any, chain: Workspace) -> None:
        self.chain = chain
        self.kept: dict[str, Floats] = {}  # Its arrays that are stored with each draw.

    @staticmethod
    def retarget(posterior: Posterior, target: Target) -> Target:
        """The target that the plain sweep must have beside this move."""
        return target

    def calls(self, tuning: bool) -> Calls:
        """The kernels that make the move, each `bound` to its arguments."""
        raise NotImplementedError

    def later_calls(self) -> Calls:
        """Any that need the new cross-products."""
        return []

    def latent(self, kept: Mapping[str, Floats]) -> dict[str, Floats]:
        """From draws of `kept`, the values that `Specification.label` takes."""
        return {}


def new_ellipse(size: int) -> Ellipse:
    return Ellipse(zeros(size), zeros(size), zeros(size), zeros(3))
