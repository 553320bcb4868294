"""What the kernels read and write.

=========  ====================================================================================
G, H, C    The numbers of stochastic equations, groups and covariance matrices
θ          The free coefficients, centred and whitened. Each group's own come first, in turn
regressor  One x of one equation, with the θ that multiplies it. A θ that an equality shares
           between equations has a regressor in each
E          The residuals: ``E[:, g] = E₀[:, g] - Σ x θ``, over the regressors of equation g
S          The scatter ``E'E``, plus the scale of Σ's prior
=========  ====================================================================================

Scratch arrays that one move needs are in that move's own tuple. Those of the kernels which all
moves call are in `Scratch`.
"""

from typing import NamedTuple

from numpy.random import Generator

from bsem_pymc.arrays import Floats, Ints


class Likelihood(NamedTuple):
    """Cross-products of each group's regressors and of its residuals at θ = 0."""

    regressors: Ints  # (H,): how many each group has
    equation: Ints  # (H, regressors)
    param: Ints  # (H, regressors): the index into θ
    local: Ints  # (H, regressors): the index among the group's own θ followed by the common ones
    xx: Floats  # (H, regressors, regressors)
    xe: Floats  # (H, G, regressors)
    ee: Floats  # (C, G, G): S at θ = 0
    covariance: Ints  # (H,): which Σ each group has
    df: Floats  # (C,): rows, plus the degrees of freedom of Σ's prior
    first: Ints  # (H + 1,): where each group's θ start, and last where the common ones do
    one_regressor_each: bool  # Whether `local` is simply 0, 1, 2 and so on
    diagonal: bool  # Whether Σ is, with several equations
    own_df: Floats  # (C, G): if so, `df` for each variance
    is_sigma_given: bool = False  # Whether a feature draws Σ, so that no move may integrate it out


class NormalPrior(NamedTuple):
    """``shift'θ - θ'precision θ / 2``, summed over groups in their local numbering."""

    present: bool
    precision: Floats  # (H, local, local)
    shift: Floats  # (H, local)


class Jacobian(NamedTuple):
    """Γ', with the identities solved out. There is none, one, or one for each group."""

    group: Ints  # (J,): whose regressors move it
    gamma: Floats  # (J, G, G): at θ = 0, a row for each equation
    slope: Floats  # (J, regressors, G): how each regressor moves its equation's row
    rows: Floats  # (J,): the power of the determinant
    sign: Floats  # (J,): the sign that the determinant must have, or 0
    # In `Target.by_row`, `gamma` and `slope` have r more columns U. Row t's matrix is Γ' + U Vₜ, so
    # its determinant is that of Γ' times the small ``|I + Vₜ Γ'⁻¹ U|``, by which this multiplies.
    first: Ints  # (J + 1,): where each matrix's rows start
    departures: Floats  # (r, G, rows): V


class Rows(NamedTuple):
    """Sparse linear functions of θ."""

    constant: Floats
    start: Ints
    param: Ints
    weight: Floats


class PriorTerms(NamedTuple):
    """The rest of the prior: bounds and densities of the results of a small program."""

    rows: Rows
    operation: Ints  # (instructions,)
    left: Ints  # The row that it loads, or the earlier result that it takes
    right: Ints  # Its second operand
    needs: Ints  # (terms,): how many instructions must have run
    result: Ints  # The instruction whose result the term concerns
    lower: Floats
    upper: Floats
    family: Ints
    first: Ints  # (terms + 1,): where each one's parameters start
    parameters: Floats


class Dynamics(NamedTuple):
    """The matrices ``[Γ', Φ']`` of ``y Γ = state Φ``, if the system must be stable."""

    entries: (
        Ints  # (matrices, variables, variables + states): a row of `PriorTerms`, or -1 for zero
    )
    source: Ints  # (states,): the variable, or `variables` + the state, that each state follows


class Reference(NamedTuple):
    """The reference prior. Its own regressors are those of the θ that stay in the determinant."""

    present: bool
    jacobian: Jacobian  # Γ, even if its determinant is constant
    omega_root: Floats  # (C, G, G): the Cholesky factor of Ω̂, in the columns of that Γ
    differs: bool  # Whether Σ̂ differs between groups
    order: Ints  # (G,): the equations, with the saturated ones last
    unsaturated: int
    exogenous: int  # Regressors of a saturated equation, or 0 if there is none
    shared: int  # Regressors of every other equation
    zx: Floats  # (H, regressors of the likelihood, rows): their fit on Z, in an orthonormal basis
    ze: Floats  # (H, G, rows): the same for the residuals at θ = 0
    size: int  # How many θ stay in the determinant
    first: Ints  # This and the next three are as in `Likelihood`, for those θ
    regressors: Ints
    equation: Ints
    local: Ints
    fitted: Floats  # (H, regressors, rows): as `zx`
    gram: Floats  # (H, regressors, regressors): its cross-products
    stated: Floats  # (H, local, local): the stated priors' precision P, or empty
    slope: Floats  # (H, regressors, G): as in `Jacobian`
    is_random: Ints  # (H, regressors): 1 if that slope is not zero
    random: Ints  # (H, a multiple of 4): those regressors, filled up with zeros
    strength: Likelihood  # One whose "residuals" are Z̃C, so that its S is C'Z̃'Z̃C
    members: Ints  # The equations of each instrument set in turn
    starts: Ints  # (sets + 1,): where each set's are
    surplus: Floats  # (sets,): K - m
    latent_df: Ints  # (sets,): how much of that a sampler leaves to a latent precision


class Information(NamedTuple):
    """Scratch for the reference prior's density."""

    gamma: Floats  # (G, G)
    root: Floats  # (G, G): of Σ̂
    weights: Floats  # (G, G): Σ̂⁻¹
    block: Floats  # (G, G): an instrument set's part of a matrix
    solved: Floats  # (G, G + rows): Γ and Z'E, and then the reduced form's errors
    fitted: Floats  # (regressors, rows): X̄
    products: Floats  # (regressors, regressors): X̄'X̄, in the rows of the random ones
    matrix: Floats  # (local, local): one group's I
    pooled: Floats  # (common, common): what the groups leave of it for the common θ
    cross: Floats  # As in `State`, for `Reference.strength`
    strength: Floats  # (1, G, G): its S
    last: Floats  # (θ + 1,): the θ of the last determinant, and its log


class Target(NamedTuple):
    """The whole posterior."""

    likelihood: Likelihood
    normal: NormalPrior
    jacobian: Jacobian
    by_row: Jacobian  # If the system is nonlinear: each row's own, over the average one
    prior_terms: PriorTerms
    dynamics: Dynamics
    reference: Reference


class Scratch(NamedTuple):
    """Working space, by the module that owns it. Nothing lasts from one move to the next."""

    joint: Floats  # joint: (H + 1, local + 1, local + 1), the precisions and their factors
    scatter_root: Floats  # density: (G, G)
    group_theta: Floats  # density: (local,), a group's own θ and the common ones
    gamma: Floats  # jacobian: (G, G + r)
    small: Floats  # jacobian: (r, r)
    entries: Floats  # jacobian: (r, r, some rows)
    sigma_root: Floats  # record: (G, G)
    results: Floats  # prior_terms: (instructions,)
    system: Floats  # prior_terms: square, for `Dynamics.entries`
    companion: Floats  # prior_terms: as large


class State(NamedTuple):
    """Where a chain is."""

    rng: Generator
    theta: Floats
    previous: Floats  # θ before a move that may yet be refused
    cross: Floats  # (H, G, regressors): E'x
    scatter: Floats  # (C, G, G): S
    precision: Floats  # (C, G, G): Σ⁻¹
    root: Floats  # (C, G, G): its lower triangular root
    bartlett: Floats  # (C, G, G): the standard draw from which the root was made
    normal: NormalPrior  # The normal prior, given any latent precision
    proposed: Ints  # By kind of move, since the last draw that was kept
    accepted: Ints
    scratch: Scratch
    information: Information


class Output(NamedTuple):
    """Where a chain's draws go, and how they return to the data's units."""

    rows: Rows  # The coefficients as functions of θ
    scales: Floats  # (G,)
    coefficients: Floats  # (draws, coefficients)
    sigma: Floats  # (draws, C, G, G)
    statistics: Floats  # (draws, statistics): first the acceptance rate, which starts as 1
