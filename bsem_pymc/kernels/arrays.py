"""What the kernels read and write.

=========  ====================================================================================
G, H, C    The numbers of stochastic equations, groups and covariance matrices
θ          The free coefficients, centred and whitened. Each group's own come first, in turn
slot       One regressor x of one equation, with the θ that multiplies it. A θ that an equality
           shares between equations has a slot in each
E          The residuals: ``E[:, g] = E₀[:, g] - Σ x θ``, over the slots of equation g
S          The scatter ``E'E``, plus the scale of Σ's prior
=========  ====================================================================================
"""

from typing import NamedTuple

from numpy.random import Generator

from bsem_pymc.kernels.jit import Floats, Ints


class Likelihood(NamedTuple):
    """Cross-products of each group's slots and of its residuals at θ = 0."""

    slots: Ints  # (H,): how many each group has
    equation: Ints  # (H, slots)
    param: Ints  # (H, slots): the index into θ
    local: Ints  # (H, slots): the index among the group's own θ followed by the common ones
    xx: Floats  # (H, slots, slots)
    xe: Floats  # (H, G, slots)
    ee: Floats  # (C, G, G): S at θ = 0
    covariance: Ints  # (H,): which Σ each group has
    df: Floats  # (C,): rows, plus the degrees of freedom of Σ's prior
    first: Ints  # (H + 1,): where each group's θ start, and last where the common ones do
    one_slot_each: bool  # Whether `local` is simply 0, 1, 2 and so on


class NormalPrior(NamedTuple):
    """``shift'θ - θ'precision θ / 2``, summed over groups in their local numbering."""

    present: bool
    precision: Floats  # (H, local, local)
    shift: Floats  # (H, local)


class Jacobian(NamedTuple):
    """Γ', with the identities solved out. There is none, one, or one for each group."""

    gamma: Floats  # (J, G, G): at θ = 0, a row for each equation
    slope: Floats  # (J, slots, G): how each slot moves its equation's row
    rows: Floats  # (J,): the power of the determinant
    sign: Floats  # (J,): the sign that the determinant must have, or 0


class Rows(NamedTuple):
    """Sparse linear functions of θ."""

    constant: Floats
    start: Ints
    param: Ints
    weight: Floats


class Factors(NamedTuple):
    """The rest of the prior: bounds and densities of the results of a small program."""

    rows: Rows
    code: Ints  # (instructions, 3): an operation, with the row it loads or two earlier results
    spans: Ints  # (factors, 5): family, result, end of its code, start and end of its parameters
    bounds: Floats  # (factors, 2)
    parameters: Floats


class Dynamics(NamedTuple):
    """The matrices ``[Γ', Φ']`` of ``y Γ = state Φ``, if the system must be stable."""

    entries: Ints  # (matrices, variables, variables + states): a row of `Factors`, or -1 for zero
    source: Ints  # (states,): the variable, or `variables` + the state, that each state follows


class Reference(NamedTuple):
    """The reference prior. Its own slots are those of the θ that stay in the determinant."""

    present: bool
    jacobian: Jacobian  # Γ, even if its determinant is constant
    omega_root: Floats  # (C, G, G): the Cholesky factor of Ω̂, in the columns of that Γ
    differs: bool  # Whether Σ̂ differs between groups
    order: Ints  # (G,): the equations, with the saturated ones last
    unsaturated: int
    exogenous: int  # Regressors of a saturated equation, or 0 if there is none
    shared: int  # Regressors of every other equation
    zx: Floats  # (H, slots of the likelihood, rows): their fit on Z, in an orthonormal basis
    ze: Floats  # (H, G, rows): the same for the residuals at θ = 0
    size: int  # How many θ stay in the determinant
    first: Ints  # This and the next three are as in `Likelihood`, for those θ
    slots: Ints
    equation: Ints
    local: Ints
    fitted: Floats  # (H, slots, rows): as `zx`
    gram: Floats  # (H, slots, slots): its cross-products
    slope: Floats  # (H, slots, G): as in `Jacobian`
    is_random: Ints  # (H, slots): 1 if that slope is not zero
    strength: Likelihood  # One whose "residuals" are Z̃C, so that its S is C'Z̃'Z̃C
    members: Ints  # The equations of each instrument set in turn
    starts: Ints  # (sets + 1,): where each set's are
    surplus: Ints  # (sets,): K - m
    latent_df: Ints  # (sets,): how much of that a sampler leaves to a latent precision


class Information(NamedTuple):
    """Scratch for the reference prior's density."""

    gamma: Floats  # (G, G)
    root: Floats  # (G, G): of Σ̂
    weights: Floats  # (G, G): Σ̂⁻¹
    block: Floats  # (G, G): an instrument set's part of a matrix
    solved: Floats  # (G, G + rows): Γ and Z'E, and then the reduced form's errors
    fitted: Floats  # (slots, rows): X̄
    matrix: Floats  # (local, local): one group's I
    pooled: Floats  # (common, common): what the groups leave of it for the common θ
    cross: Floats  # As in `State`, for `Reference.strength`
    strength: Floats  # (1, G, G): its S


class Target(NamedTuple):
    """The whole posterior."""

    likelihood: Likelihood
    normal: NormalPrior
    jacobian: Jacobian
    factors: Factors
    dynamics: Dynamics
    reference: Reference


class State(NamedTuple):
    """Where a chain is."""

    rng: Generator
    theta: Floats
    cross: Floats  # (H, G, slots): E'x
    scatter: Floats  # (C, G, G): S
    precision: Floats  # (C, G, G): Σ⁻¹
    root: Floats  # (C, G, G): its lower triangular root
    bartlett: Floats  # (C, G, G): the standard draw from which the root was made
    joint: Floats  # (H + 1, local + 1, local + 1): scratch for the joint normal draw
    square: Floats  # (4, n, n): scratch
    vector: Floats  # (6, n): scratch
    anchor: Floats  # (θ,): where the chain was before moves that may yet be refused
    normal: NormalPrior  # The normal prior, given any latent precision
    information: Information


class Output(NamedTuple):
    """Where a chain's draws go, and how they return to the data's units."""

    rows: Rows  # The coefficients as functions of θ
    scales: Floats  # (G,)
    coefficients: Floats  # (draws, coefficients)
    sigma: Floats  # (draws, C, G, G)
