"""Batch moments of draws, in one pass."""

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.numerics.jit import kernel


@kernel
def batch_moments(draws: Floats, length: int, sums: Floats, squares: Floats) -> None:
    """Add up deviations from the first draw, and their squares, in batches of `length` draws.

    `draws` is (chain, draw, parameter), and `sums` and `squares` are (chain, batch, parameter).
    """
    chains, batches, count = sums.shape
    for c in range(chains):
        for b in range(batches):
            for i in range(b * length, (b + 1) * length):
                for k in range(count):
                    deviation = draws[c, i, k] - draws[0, 0, k]
                    sums[c, b, k] += deviation
                    squares[c, b, k] += deviation * deviation
