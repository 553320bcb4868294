"""What fixed effects change in the terms of an equation."""

from collections.abc import Callable, Sequence

import pandas as pd

from bsem_pymc.arrays import Ints
from bsem_pymc.data.table import Table
from bsem_pymc.language.formulas import Formula
from bsem_pymc.language.terms import Term, evaluate, is_label
from bsem_pymc.language.variables import Variable
from bsem_pymc.structure.columns.parsing import has_intercept


def across_groups(table: Table, rows: Ints, absorbed: Sequence[str]) -> list[str]:
    """The columns whose effects cannot be swept out of each group's rows by themselves."""
    if table.group is None:
        return []
    groups = pd.Series(table.group[rows])
    codes = {name: pd.factorize(table.frame[name].iloc[rows])[0] for name in absorbed}
    return [name for name in absorbed if (groups.groupby(codes[name]).nunique() > 1).any()]


def beside_effects(
    formula: Formula,
    expand: Callable[[Formula], list[Term]],
    table: Table,
    rows: Ints,
    absorbed: Sequence[str],
) -> list[Term]:
    """The effects take the place of the intercept, and of any variable that they explain.

    So a category loses its base level, both by itself and in a product with such a variable.
    """
    tokens = formula.tokens if has_intercept(formula) else (*formula.tokens, "+", "1")
    terms = expand(Formula(tokens))[1:]
    alone = {term.variables for term in terms}
    partners = {v: None for t in terms if t.encoder for v in t.variables if (v,) not in alone}

    def is_explained(variable: Variable) -> bool:
        values = pd.Series(evaluate([Term.of(variable)], table, rows)[:, 0])
        codes = (pd.factorize(table.frame[name].iloc[rows])[0] for name in absorbed)
        return any((values.groupby(each).nunique() == 1).all() for each in codes)

    explained = [v for v in partners if not v.fitted and not is_label(v, table) and is_explained(v)]
    if not explained:
        return terms
    terms = expand(Formula((*tokens, *(token for v in explained for token in ("+", v)))))[1:]
    return [term for term in terms if term.variables not in [(v,) for v in explained]]
