"""A first stage whose coefficients differ at random between groups, as a classical mixed model."""

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.instruments import Instruments, varying_instruments
from bsem_pymc.structure.reduction.factors import reduce_lags_by_group
from bsem_pymc.structure.reduction.qr import pool, span
from bsem_pymc.structure.structure import Structure


def beside_random_effects(spec: Structure, system: Equations, column: int) -> Instruments:
    """The instruments on rows that are whitened for one regressor's pooled first stage.

    An instrument that differs only between groups then counts the groups, and not their rows.
    """
    lagged = reduce_lags_by_group(system.layout, system.features)
    side_by_side = np.concatenate(list(lagged.swapaxes(0, 1)), axis=-1)
    width, whole = len(system.layout.terms), pool(side_by_side)

    def whitened(columns: list[int]) -> Floats:
        kept = span(whole, columns)[1]
        return side_by_side[..., kept] @ np.linalg.inv(np.linalg.qr(whole[:, kept], mode="r"))

    z = whitened([lag * width + j for lag, j in spec.instruments.pairs])
    random = whitened(varying_instruments(system.layout, system.coefficients))
    root = _whitening(side_by_side[..., [column]], z, random, int(spec.counts.sum()))
    parts = np.split(pool(root @ side_by_side), lagged.shape[1], axis=-1)
    return Instruments(spec.layout, spec.coefficients, np.array(parts)[None])


def _whitening(x: Floats, z: Floats, random: Floats, rows: int) -> Floats:
    """For each group, ``(I + R Ψ R')^-½``. The EM algorithm gives Ψ, over the errors' variance."""
    ratio = np.eye(random.shape[2]) * rows
    for _ in range(200):
        inverse = np.linalg.inv(np.eye(x.shape[1]) + random @ ratio @ random.mT)
        weighted = z.mT @ inverse
        errors = x - z @ np.linalg.solve((weighted @ z).sum(axis=0), (weighted @ x).sum(axis=0))
        variance, gain = (errors.mT @ inverse @ errors).sum() / rows, ratio @ random.mT @ inverse
        effects = gain @ errors
        new = (effects @ effects.mT / variance + ratio - gain @ random @ ratio).mean(axis=0)
        ratio, change = new, np.abs(new - ratio).max()
        if change < 1e-3 * (np.abs(ratio).max() + len(x)):
            break
    return np.linalg.cholesky(inverse).mT
