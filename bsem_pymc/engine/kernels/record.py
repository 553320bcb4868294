"""Write a chain's state out in the data's own units."""

from bsem_pymc.engine.kernels.arrays import Output, State
from bsem_pymc.engine.kernels.densities.prior_terms import linear
from bsem_pymc.engine.numerics.jit import inlined
from bsem_pymc.engine.numerics.linalg import copy_lower, invert_lower


@inlined
def record(state: State, out: Output, draw: int) -> None:
    for k in range(out.coefficients.shape[1]):
        out.coefficients[draw, k] = linear(out.rows, k, state.theta)
    scales, factor = out.scales, state.scratch.sigma_root
    for c in range(len(state.root)):
        size, sigma = len(scales), out.sigma[draw, c]
        copy_lower(state.root[c], factor, size)
        invert_lower(factor, size)  # Now the Cholesky factor of Σ.
        for i in range(size):
            for j in range(i + 1):
                total = 0.0
                for k in range(j + 1):
                    total += factor[i, k] * factor[j, k]
                sigma[i, j] = sigma[j, i] = total * scales[i] * scales[j]
