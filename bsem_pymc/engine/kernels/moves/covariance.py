"""Σ given the coefficients: Griffiths and Valenzuela (2004), equations 10, 26 and 37."""

import numpy as np

from bsem_pymc.arrays import Floats
from bsem_pymc.engine.kernels.arrays import Likelihood, State
from bsem_pymc.engine.numerics.jit import inlined, kernel, unsigned
from bsem_pymc.engine.numerics.linalg import copy_lower
from bsem_pymc.engine.numerics.matrix_variates import draw_inverse_wishart
from bsem_pymc.engine.numerics.scalar_variates import chi_square


@inlined
def update_scatter(data: Likelihood, state: State) -> None:
    """Bring ``E'x`` and S up to date with θ."""
    fill_scatter(data, state.theta, state.cross, state.scatter)


@kernel
def fill_scatter(data: Likelihood, theta: Floats, cross: Floats, scatter: Floats) -> None:
    """Write ``E'x`` and the lower half of S, from cross-products alone.

    With ``E = E₀ - X A``: ``E'X = E₀'X - A'X'X`` and ``E'E = E₀'E₀ - A'X'E₀ - E'X A``.
    """
    size = data.ee.shape[1]
    for c in range(len(scatter)):
        copy_lower(data.ee[c], scatter[c], size)
    for h in range(len(cross)):
        n, xx, xe, ex = data.regressors[h], data.xx[h], data.xe[h], cross[h]
        equation, param, total = data.equation[h], data.param[h], scatter[data.covariance[h]]
        for g in range(size):
            for t in range(n):
                ex[g, t] = xe[g, t]
        for s in range(n):
            g, value = unsigned(equation[s]), theta[unsigned(param[s])]
            for t in range(n):
                ex[g, t] -= value * xx[s, t]
        for s in range(n):
            g, value = unsigned(equation[s]), theta[unsigned(param[s])]
            for k in range(g + unsigned(1)):
                total[g, k] -= value * xe[k, s]
            for k in range(g, unsigned(size)):
                total[k, g] -= value * ex[k, s]


@kernel
def draw_covariance(data: Likelihood, state: State) -> bool:
    """Draw each ``Σ ~ InverseWishart(df, S)``, or each variance. Return False if S is singular."""
    update_scatter(data, state)
    for c in range(len(data.df)):
        scatter, bartlett = state.scatter[c], state.bartlett[c]
        if data.diagonal:
            for g in range(len(scatter)):
                if not scatter[g, g] > 0.0:
                    return False
                chi = chi_square(state.rng, data.own_df[c, g])
                state.precision[c, g, g] = chi / scatter[g, g]
                bartlett[g, g], state.root[c, g, g] = np.sqrt(chi), np.sqrt(chi / scatter[g, g])
        elif not draw_inverse_wishart(
            state.rng, data.df[c], scatter, bartlett, state.root[c], state.precision[c]
        ):
            return False
    return True
