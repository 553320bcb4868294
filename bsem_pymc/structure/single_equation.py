"""The arguments of one equation's limited-information model, from those of its system."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from bsem_pymc.errors import ModelError, listed, warn
from bsem_pymc.options import choose
from bsem_pymc.structure.arguments import Arguments
from bsem_pymc.structure.coefficients import varying_instruments
from bsem_pymc.structure.layout import Layout
from bsem_pymc.structure.reading import lay_out_arguments
from bsem_pymc.structure.restrictions import Parser
from bsem_pymc.structure.structure import Structure


def limited_arguments(arguments: Arguments, structure: Structure, label: str) -> Arguments:
    layout = structure.layout
    g = layout.labels.index(choose(label, layout.labels, "equation"))
    equation = layout.equations[g]
    if equation.is_first_stage:
        raise ModelError(f"'{label}' is a first stage. Name one of the equations that you wrote.")
    regressors = [j for j in equation.columns if j in layout.endogenous]
    identities = _identities_among(layout, [equation.left, *regressors])
    tied_in = [j for j in layout.endogenous if layout.identities[identities, j].any()]
    endogenous = [j for j in dict.fromkeys([*regressors, *tied_in]) if j != equation.left]
    excluded = [j for j in layout.exogenous if j not in equation.columns]
    needs_instruments = len(endogenous) > len(identities)
    alone = replace(
        _statements_on(arguments, structure, g),
        equations="\n".join([equation.text, *(layout.identity_texts[i] for i in identities)]),
        endogenous=_sources(layout, endogenous),
        instruments=_sources(layout, excluded) if needs_instruments else (),
        time=layout.table.time,
        units=layout.table.units,
        reading=Arguments.reading,
    )
    if needs_instruments and not excluded:
        raise ModelError(
            f"Equation '{label}' excludes no exogenous variable, so only restrictions across "
            "equations identify it, and it cannot be fitted alone."
        )
    return replace(alone, varying=_varying(alone, structure, g)) if arguments.varying else alone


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


def _statements_on(arguments: Arguments, structure: Structure, g: int) -> Arguments:
    """Keep the priors, restrictions and derived quantities that concern equation g alone."""
    coefficients, labels = structure.coefficients, structure.layout.labels
    parser = Parser(coefficients, labels, arguments.derived)
    lost = []

    def is_own(mentioned: Iterable[int], text: str) -> bool:
        equations = set(coefficients.equation[coefficients.place[list(mentioned)]].tolist())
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
        found = coefficients.find(name)
        return range(len(coefficients)) if found is None else found.tolist()

    kept = replace(
        arguments,
        restrictions=tuple(t for t in arguments.restrictions if is_own(in_restriction(t), t)),
        priors={
            name: prior
            for name, prior in arguments.priors.items()
            if is_own(in_prior(name), f"the prior of {name}")
        },
    )
    if arguments.regularity is not None:
        lost += arguments.regularity.texts
    if lost:
        warn(f"The model of '{labels[g]}' alone leaves out {listed(lost)}, which need the others.")
    derived = {n: t for n, t in arguments.derived.items() if is_own(in_prior(n), n)}
    return replace(kept, derived=derived, regularity=None)


def _varying(alone: Arguments, structure: Structure, g: int) -> tuple[str, ...]:
    """The equation's own varying coefficients, and those that then vary in its first stages."""
    coefficients, layout = structure.coefficients, structure.layout
    places = np.flatnonzero(coefficients.varies & (coefficients.equation == g))
    sources = _sources(layout, varying_instruments(layout, coefficients))
    new = lay_out_arguments(alone, layout.table.in_given_order())
    return tuple(coefficients.place_names[p] for p in places) + tuple(
        f"{stage.label}[{name}]"
        for stage in new.equations
        for j, name in zip(stage.columns, stage.terms, strict=True)
        if stage.is_first_stage and new.terms[j].source in sources
    )
