"""The arguments of one equation's limited-information model, from those of its system."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from bsem_pymc.errors import ModelError, listed, warn
from bsem_pymc.language.terms import Term
from bsem_pymc.options import choose
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.columns.laying_out import lay_out
from bsem_pymc.structure.columns.layout import Equation, Layout, WrittenIdentity
from bsem_pymc.structure.columns.roles import current_columns
from bsem_pymc.structure.edition import EDITION
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.instruments import lag_of, lagged_sources, varying_instruments
from bsem_pymc.structure.restrictions.parser import Parser
from bsem_pymc.structure.structure import Structure


def limited_model(
    arguments: Arguments, system: Equations, plain: Structure, label: str
) -> tuple[Arguments, pd.DataFrame]:
    layout, instruments = system.layout, plain.instruments
    g = layout.labels.index(choose(label, layout.labels, "equation"))
    equation, data = layout.equations[g], _with_exogenous_parts(layout)
    if equation.is_first_stage:
        raise ModelError(f"'{label}' is a first stage. Name one of the equations that you wrote.")
    if not equation.columns:
        raise ModelError(f"'{label}' has no coefficient to estimate. Name another equation.")
    own, regressors = layout.own_columns(), [layout.terms[j] for j in equation.columns]
    endogenous = [
        term
        for term in dict.fromkeys([*regressors, *equation.offset])
        if term in layout.variables or own.intersection(current_columns(term))
    ]
    kept: list[WrittenIdentity] = []
    if layout.is_linear:
        kept, endogenous = _with_identities(layout, equation, endogenous)
    # The equation's own lags come back by themselves.
    own_lags = lagged_sources(layout.terms, equation)
    sources = [lag_of(term, lag) if lag else term.source for term, lag in instruments.excluded(g)]
    excluded = [source for source in dict.fromkeys(sources) if source and source not in own_lags]
    needs_instruments = len(endogenous) > len(kept)
    alone = replace(
        _statements_on(arguments, plain, g, needs_instruments),
        equations="\n".join([equation.text, *(identity.text for identity in kept)]),
        endogenous=tuple(dict.fromkeys(term.source for term in endogenous)),
        instruments=tuple(excluded) if needs_instruments else (),
        time=layout.table.time,
        units=layout.table.units,
        correlated=True,
        edition=EDITION.get(),
    )
    if needs_instruments and not excluded:
        raise ModelError(
            f"Equation '{label}' excludes no exogenous variable, so only priors or restrictions "
            "across equations identify it, and it cannot be fitted alone."
        )
    if arguments.varying:
        varying = _varying(alone, data, system, g)
        alone = replace(alone, varying=varying, pooling=alone.pooling if varying else "none")
    return alone, data


def _with_exogenous_parts(layout: Layout) -> pd.DataFrame:
    """The data, with those instruments of a nonlinear system that no formula gives."""
    frame = layout.table.frame.copy()
    parts = list(layout.linearisation.parts.T) if layout.linearisation else []
    for term, part in zip(layout.terms[::-1], parts[::-1], strict=False):
        column = np.full(len(frame), np.nan)
        column[layout.rows] = part
        frame[term.name] = column
    return layout.table.in_given_order(frame)


def _with_identities(
    layout: Layout, equation: Equation, endogenous: list[Term]
) -> tuple[list[WrittenIdentity], list[Term]]:
    """The identities to keep, and the variables to declare: none that merely depends on others."""
    columns = [layout.terms.index(term) for term in (equation.written, *endogenous)]
    rows, count = _identities_among(layout, columns), len(layout.written_identities)
    tied_in = [layout.terms[j] for j in layout.endogenous if layout.identities[rows, j].any()]
    dependent = [
        layout.terms[layout.endogenous[len(layout.variables) + i - count]]
        for i in rows
        if i >= count
    ]
    declared = [t for t in dict.fromkeys(endogenous + tied_in) if t not in dependent]
    kept = [layout.written_identities[i] for i in rows if i < count]
    return kept, [term for term in declared if term != equation.written]


def _sources(layout: Layout, columns: Iterable[int]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(layout.terms[j].source for j in columns))


def _identities_among(layout: Layout, columns: list[int]) -> list[int]:
    """The identities that together tie some endogenous variables to each other exactly.

    They have to stay, since an unrestricted reduced form would have singular errors.
    """
    if not len(layout.identities):
        return []
    outside = layout.identities[:, [j for j in layout.endogenous if j not in columns]]
    vectors, values, _ = np.linalg.svd(outside / np.abs(outside).max(axis=0, initial=1e-300))
    combinations = vectors[:, (values > 1e-10).sum() :]
    return np.flatnonzero((np.abs(combinations) > 1e-10).any(axis=1)).tolist()


def _statements_on(
    arguments: Arguments, system: Equations, g: int, has_first_stages: bool
) -> Arguments:
    """Keep the priors, restrictions and derived quantities that concern equation g alone."""
    coefficients, labels = system.coefficients, system.layout.labels
    auxiliaries = system.auxiliaries
    parser = Parser(coefficients, labels, arguments.derived, [each.name for each in auxiliaries])
    owners = [*coefficients.equation[coefficients.place], *(each.equation for each in auxiliaries)]
    keeps_sigma = system.size == 1 and not has_first_stages
    lost = ["the prior of Sigma"] * ("Sigma" in arguments.priors and not keeps_sigma)

    def is_own(mentioned: Iterable[int], text: str) -> bool:
        equations = {owners[k] for k in mentioned} - {None}
        if g in equations and len(equations) > 1:
            lost.append(text)
        return equations <= {g}

    def in_restriction(text: str) -> Iterable[int]:
        if text.strip().lower() == "stable":
            return range(len(coefficients))
        return [k for relation in parser.relations(text) for k in relation.node.coefficients]

    def in_prior(name: str) -> Iterable[int]:
        if name in parser.derived:
            return parser.derived[name].coefficients
        found = parser.find(name)
        return [] if found is None else found.tolist()

    kept = replace(
        arguments,
        restrictions=tuple(t for t in arguments.restrictions if is_own(in_restriction(t), t)),
        priors={
            name: prior
            for name, prior in arguments.priors.items()
            if (keeps_sigma if name == "Sigma" else is_own(in_prior(name), f"the prior of {name}"))
        },
    )
    lost += ["shrinkage="] * system.is_shrunk
    if arguments.regularity is not None:
        lost += arguments.regularity.texts
    if lost:
        warn(f"The model of '{labels[g]}' alone leaves out {listed(lost)}, which need the others.")
    derived = {n: t for n, t in arguments.derived.items() if is_own(in_prior(n), n)}
    return replace(kept, derived=derived, regularity=None, shrinkage=None)


def _varying(alone: Arguments, data: pd.DataFrame, system: Equations, g: int) -> tuple[str, ...]:
    """The equation's own varying coefficients, and those that then vary in its first stages."""
    coefficients, layout = system.coefficients, system.layout
    places = np.flatnonzero(coefficients.varies & (coefficients.equation == g))
    sources = _sources(layout, varying_instruments(layout, coefficients))
    new = lay_out(alone, data)
    return tuple(coefficients.place_names[p] for p in places) + tuple(
        f"{stage.label}[{name}]"
        for stage in new.equations
        for j, name in zip(stage.columns, stage.terms, strict=True)
        if stage.is_first_stage and new.terms[j].source in sources
    )
