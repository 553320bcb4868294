"""A model described for its author, as text or HTML."""

import html
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bsem_pymc.data.table import label_of
from bsem_pymc.errors import listed, printable
from bsem_pymc.language.terms import Term
from bsem_pymc.priors.identifying import concerned, identifying
from bsem_pymc.specification import Specification
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.columns.roles import current_columns
from bsem_pymc.structure.instruments import lag_of, varying_instruments

_MOST_NAMED = 40


class Section(NamedTuple):
    title: str
    rows: list[tuple[str, str]]  # A row with an empty second part spans both columns.


def as_text(sections: Sequence[Section]) -> str:
    lines = []
    for title, rows in sections:
        width = max((len(name) for name, value in rows if value), default=0)
        lines += [title, *(f"  {name:<{width}}  {value}".rstrip() for name, value in rows)]
    return printable("\n".join(lines))


def as_html(sections: Sequence[Section]) -> str:
    def cell(text: str, span: int = 1) -> str:
        return f'<td colspan="{span}" style="text-align:left"><code>{html.escape(text)}</code></td>'

    lines = []
    for title, rows in sections:
        lines.append(f'<tr><th colspan="2" style="text-align:left">{html.escape(title)}</th></tr>')
        lines += [
            f"<tr>{cell(name) + cell(value) if value else cell(name, 2)}</tr>"
            for name, value in rows
        ]
    return "<table>\n" + "\n".join(lines) + "\n</table>"


def describe_data(spec: Specification) -> list[Section]:
    layout = spec.written.layout
    equations = [(e.text + "  # first stage" * e.is_first_stage, "") for e in layout.equations]
    variables = [
        (role, ", ".join(t.name for t in found)) for role, found in _roles(layout) if found
    ]
    for name in layout.table.defined:
        role = (
            "defined by its identity"
            if name in layout.own_columns()
            else "what its identity leaves"
        )
        variables.append((role, name))
    if not layout.is_linear:
        variables.append(("The system is nonlinear in them, so each row has its own Jacobian.", ""))
    if layout.redundant:
        variables.append(("redundant, so left out", ", ".join(layout.redundant)))
    return [
        Section("Equations", equations + [(i.text, "") for i in layout.written_identities]),
        Section("Variables", variables),
        *layout.edition.of(describe_instruments)(spec),
        Section("Rows", _rows(layout, spec)),
        Section(
            "Identification",
            [(label, _identification(spec, g)) for g, label in enumerate(layout.labels)]
            + [(line, "") for note in set_identification(spec) for line in textwrap.wrap(note, 96)],
        ),
    ]


def _roles(layout: Layout) -> list[tuple[str, list[Term]]]:
    own, instruments = layout.own_columns(), [layout.terms[j] for j in layout.instruments]
    given = [layout.terms[j] for j in layout.exogenous if j]
    if not layout.is_linear:
        given += [t for t in layout.written_terms if t.cells and t not in layout.variables]
    given = [
        term
        for term in dict.fromkeys(given)
        if term not in [*instruments, *(layout.terms[j] for j in layout.lagged)]
        and own.isdisjoint(current_columns(term))
    ]
    lagged = [term for term in given if any(cell.column in own for cell in term.cells)]
    return [
        ("endogenous", list(layout.variables)),
        ("predetermined", lagged),
        ("exogenous", [term for term in given if term.cells and term not in lagged]),
        ("instruments", instruments + [term for term in given if not term.cells]),
    ]


def describe_instruments(spec: Specification) -> list[Section]:
    """For each equation with an endogenous regressor, those that it leaves out."""
    layout, rows = spec.written.layout, []
    if not spec.identification.by_instruments:
        return []
    varying = layout.names(varying_instruments(layout, spec.written.coefficients))
    for g in np.flatnonzero(spec.identification.endogenous).tolist():
        excluded = spec.instruments.excluded(g)
        names = list(dict.fromkeys(lag_of(t, lag) if lag else t.name for t, lag in excluded))
        text = ", ".join(names[:_MOST_NAMED]) or "none"
        text += f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
        text += "; each by group" * (bool(names) and set(names) <= set(varying))
        text += spec.process.describe_instruments(g)
        rows.append((layout.labels[g], text))
    return [Section("Instruments", rows)] if rows else []


def _rows(layout: Layout, spec: Specification) -> list[tuple[str, str]]:
    table, used = layout.table, f"{len(layout.rows):,} of {len(layout.table):,}"
    if table.time is not None and table.period is not None:
        periods = table.period[layout.rows]
        ends = table.frame[table.time].iloc[layout.rows[[periods.argmin(), periods.argmax()]]]
        used += (
            f", {table.time} {' to '.join(label_of(end).removesuffix(' 00:00:00') for end in ends)}"
        )
    rows = [("used", used)]
    if lost := len(table) - len(layout.rows):
        early = table.is_presample(spec.written.cells) & ~np.isin(
            np.arange(len(table)), layout.rows
        )
        counts = {"outside the sample": ~layout.inside, "to start the lags": early & layout.inside}
        reasons = [f"{rows.sum()} {reason}" for reason, rows in counts.items() if rows.any()]
        reasons += [f"{count} without {name}" for name, count in layout.dropped.items()]
        rows.append(("dropped", f"{lost:,} ({', '.join(reasons)})"))
    if table.groups is not None:
        sizes = np.bincount(layout.group, minlength=len(table.group_labels))
        sigma = "one Sigma each" if spec.by_group else "one Sigma for all"
        rows.append(
            (
                "groups",
                f"{len(sizes)} by {table.groups}, of {sizes.min()} to {sizes.max()} rows; {sigma}",
            )
        )
    if table.units:
        rows.append(("lags", f"within each {' and '.join(table.units)}"))
    rows += [row for feature in spec.features[::-1] for row in feature.describe_rows()]
    if layout.weights_column is not None:
        rows.append(("weights", f"a row's covariance is Sigma / {layout.weights_column}"))
    return rows


def _identification(spec: Specification, g: int) -> str:
    counts = spec.identification
    if not spec.layout.equations[g].columns:
        return "identified: its coefficients are known"
    if not counts.endogenous[g]:
        return "identified: no endogenous regressor"
    if not set(range(len(spec.coefficients))[spec.coefficients.slices[g]]).isdisjoint(
        concerned(spec)
    ):
        return "identified only up to a set"
    if counts.surplus(g) < 0:
        return "identified, since the errors are uncorrelated"
    verdict = "over-identified" if counts.surplus(g) > 0 else "exactly identified"
    restricted = f", {counts.restrictions[g]} restricted" if counts.restrictions[g] else ""
    return (
        f"{verdict}: {counts.endogenous[g]} endogenous regressor(s), {counts.excluded[g]} "
        f"exogenous excluded{restricted}"
    )


def set_identification(spec: Specification) -> list[str]:
    """A sentence on what only priors identify, if anything."""
    if not spec.identification.missing:
        return []
    names = listed(spec.coefficients.names[k] for k in identifying(spec, spec.prior))
    return [
        f"The data identify this model only up to a set, since it lacks "
        f"{spec.identification.missing} restriction(s). The priors of {names} choose within that "
        "set, so they matter however many rows there are."
    ]


def describe_statements(spec: Specification, derived: dict[str, str]) -> list[Section]:
    sections = [
        Section("Derived", [item for item in derived.items() if item[0] in spec.derived]),
        Section("Restrictions", [(text, "") for text in spec.prior.restrictions]),
    ]
    return [section for section in sections if section.rows]
