"""From formulas to numeric columns, in a way that can be repeated on new rows."""

import ast
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from math import comb
from typing import Any

import numpy as np
import pandas as pd

from bsem_pymc.arrays import Floats, Ints
from bsem_pymc.data.table import Cell, Table, label_of
from bsem_pymc.errors import ModelError
from bsem_pymc.language.algebra import check_algebra
from bsem_pymc.language.formulas import Formula, code_of
from bsem_pymc.language.variables import NAMESPACE, Variable
from bsem_pymc.limits import check_limit, check_memory


@dataclass(frozen=True)
class Term:
    """One numeric column: the product of its variables, unless formulaic encodes it."""

    key: str
    name: str = field(compare=False)
    variables: tuple[Variable, ...] = field(compare=False)
    encoder: Any = field(default=None, compare=False, repr=False)  # A formulaic ModelSpec.

    @classmethod
    def of(cls, *variables: Variable) -> "Term":
        key = ":".join(sorted(variable.key for variable in variables))
        return cls(key, ":".join(variable.name for variable in variables), variables)

    @classmethod
    def of_cell(cls, column: str, lag: int = 0) -> "Term":
        cell = Cell(column, lag)
        return cls.of(Variable.of(ast.Name(cell.code), [cell]))

    @property
    def source(self) -> str:
        """The term of a formula that gives this column, with the others that it is coded as."""
        return ":".join(variable.source for variable in self.variables) or self.key

    @property
    def unlagged(self) -> tuple[str, int]:
        """The key of the term that this one is a lag of, and that lag."""
        if len(self.variables) != 1 or self.encoder is not None:
            return self.key, 0
        return self.variables[0].unlagged_key, self.variables[0].lag

    @property
    def cells(self) -> list[Cell]:
        return list(dict.fromkeys(cell for variable in self.variables for cell in variable.cells))


INTERCEPT = Term("1", "Intercept", ())


def expand(formula: Formula, table: Table, rows: Ints, where: str) -> list[Term]:
    """The terms of a right side, with the intercept first. It warns of terms that get lost."""
    variables, tokens = formula.variables, formula.tokens
    is_sum = len(tokens) % 2 == 1 and all(token == "+" for token in tokens[1::2])
    is_plain = not any(v.fitted or _is_category(v, table) for v in variables)
    if is_sum and is_plain and list(tokens[tokens[0] in ("0", "1") and 2 :: 2]) == variables:
        intercept = [] if tokens[0] == "0" else [INTERCEPT]
        return list(dict.fromkeys(intercept + [Term.of(variable) for variable in variables]))
    check_limit("terms", _most_terms(formula), where)
    check_algebra(formula, where, is_category=lambda v: v.fitted or _is_category(v, table))
    return _expand_by_formulaic(formula, table, rows, where)


def _is_category(variable: Variable, table: Table) -> bool:
    return variable.is_cell and table.is_categorical(variable.cells[0].column)


def is_label(variable: Variable, table: Table) -> bool:
    """Whether it is a categorical column, or ``C()`` of any column."""
    if variable.fitted:
        return variable.key.startswith("C(") and set(variable.cells) <= set(variable.labels)
    return _is_category(variable, table)


def _expand_by_formulaic(formula: Formula, table: Table, rows: Ints, where: str) -> list[Term]:
    import formulaic  # It takes as long to import as a small model takes to fit.

    by_code = {"".join(code_of(v).split()): v for v in formula.variables}
    frame = _frame(formula.variables, table, rows)
    try:
        parsed = formulaic.Formula(formula.code)
        used = [[by_code.get("".join(f.expr.split())) for f in term.factors] for term in parsed]
        if any(None in variables for variables in used if len(variables) > 1):
            raise ModelError(f"{where}: to scale a variable, write I(2 * x), not 2 * x.")
        sizes = {v: _width(v, frame) for v in formula.variables}
        width = sum(np.prod([float(sizes[v]) for v in variables if v]) for variables in used)
        check_limit("terms", width, where)
        if not any(v.fitted and not is_label(v, table) for v in formula.variables):
            labels = [name for name, column in frame.items() if column.dtype == "category"]
            frame = frame.drop_duplicates(labels) if labels else frame[:1]  # These fix the coding.
        check_memory(3 * width * len(frame), where, "Drop terms or categories.")
        with np.errstate(all="ignore"):  # `evaluate` names any value that is not finite.
            spec = parsed.get_model_matrix(frame, context=NAMESPACE, na_action="ignore").model_spec
    except ModelError:
        raise
    except Exception as error:  # formulaic passes on whatever a transform raises.
        reason = str(error).split("\n")[0]
        for code, variable in by_code.items():
            reason = reason.replace(code, variable.name)
        raise ModelError(f"{where}: cannot build the right side. {reason}") from error

    terms, coded = [], {v for v in formula.variables if v.fitted or _is_category(v, table)}
    for part in spec.structure:
        found = {f.expr: by_code.get("".join(f.expr.split())) for f in part.term.factors}
        factors = {code: variable for code, variable in found.items() if variable}
        variables = tuple(factors.values())
        if not factors:
            terms.append(INTERCEPT)
        elif coded.isdisjoint(variables):
            terms.append(Term.of(*variables))
        else:
            for column in part.columns:
                name = column
                for code, variable in factors.items():
                    name = name.replace(code, variable.name, 1)
                terms.append(Term(column, name, variables, spec))
    return sorted(terms, key=lambda term: term != INTERCEPT)


def _most_terms(formula: Formula) -> float:
    """A bound on the work of expanding a formula, found without expanding it."""
    sums, products = [0.0], [1.0]  # By level of brackets.
    last, operator = 1.0, "+"
    for token in formula.tokens:
        if token == "(":
            sums, products = [*sums, 0.0], [*products, 1.0]
            operator = "+"
        elif token in ("+", "-"):
            sums[-1], products[-1], operator = sums[-1] + products[-1], 1.0, "+"
        elif token in ("*", ":", "/", "**", "^"):
            operator = str(token)
            products[-1] += token in ("*", "/") and products[-1]
        elif token == ")" and len(sums) > 1:
            last = sums.pop() + products.pop()
            products[-1] *= last
        elif operator in ("**", "^") and isinstance(token, str) and token.isdigit():
            power = min(int(token[:3]), 30)
            products[-1] *= max(comb(int(last) + power, power), last**power / 100) / last
        if products[-1] > 1e6 or len(sums) > 50:
            return max(products[-1], 1e6)
    return sum(sums) + sum(products)


def _width(variable: Variable, frame: pd.DataFrame) -> int:
    """About how many columns a variable becomes."""
    if not variable.fitted:
        column = frame[code_of(variable)]
        count = column.nunique() if column.dtype == "category" else 1
    elif variable.key.startswith("C("):
        count = len(frame[[cell.code for cell in variable.cells]].drop_duplicates())
        count = count if variable.labels else 2
    else:
        return 3
    check_limit("categories", count, f"'{variable.name}'")
    return count


def _frame(variables: Sequence[Variable], table: Table, rows: Ints) -> pd.DataFrame:
    """What formulaic reads: elementwise variables ready made, and the cells of the others."""
    columns: dict[str, Any] = {}
    for variable in dict.fromkeys(variables):
        if variable.fitted:
            for cell in variable.cells:
                read = _categories if cell in variable.labels else Table.values
                columns[cell.code] = read(table, cell, rows)
        elif _is_category(variable, table):
            columns[code_of(variable)] = _categories(table, variable.cells[0], rows)
        else:
            columns[code_of(variable)] = _elementwise(variable, table, rows)
    return pd.DataFrame(columns, index=pd.RangeIndex(len(rows)))


def _categories(table: Table, cell: Cell, rows: Ints) -> Any:
    column = table.column(cell.column).iloc[table.source_rows(cell, rows)]
    values = pd.Categorical(column).remove_unused_categories()
    if values.categories.dtype.kind == "f" and (values.categories % 1 == 0).all():
        return values.rename_categories(values.categories.astype(int))
    return values


def _elementwise(variable: Variable, table: Table, rows: Ints) -> Floats:
    return variable.evaluate(lambda cell, text: table.values(cell, rows, categories=text))


def evaluate(terms: Sequence[Term], table: Table, rows: Ints) -> Floats:
    """The terms' values at rows where none of their cells is missing, a column each."""
    check_memory(len(terms) * len(rows), "The model's columns", "Use fewer rows or terms.")
    matrix = np.empty((len(rows), len(terms)), order="F")
    for j, values in _columns(terms, table, rows):
        matrix[:, j] = values
        if not (finite := np.abs(matrix[:, j]) < 1e150).all():
            row = int(np.argmin(finite))
            raise ModelError(
                f"'{terms[j].name}' is {matrix[row, j]} in {table.row_name(rows[row])}. "
                "Change the transform, or correct or drop that row."
            )
    return matrix


def evaluate_where_known(terms: Sequence[Term], table: Table, rows: Ints) -> Floats:
    """The same, with NaN where a term lacks a cell. Rows of -1 lack everything."""
    by_pattern: dict[bytes, list[int]] = {}
    for j, term in enumerate(terms):
        is_known = (rows >= 0) & ~table.any_missing(term.cells)[rows]
        by_pattern.setdefault(is_known.tobytes(), []).append(j)
    if len(rows) and list(by_pattern) == [np.ones(len(rows), bool).tobytes()]:
        return evaluate(terms, table, rows)
    matrix = np.full((len(rows), len(terms)), np.nan)
    for pattern, places in by_pattern.items():
        if (known := np.frombuffer(pattern, bool)).any():
            matrix[np.ix_(known, places)] = evaluate([terms[j] for j in places], table, rows[known])
    return matrix


def _columns(terms: Sequence[Term], table: Table, rows: Ints) -> Iterator[tuple[int, Any]]:
    encoded: dict[int, list[int]] = {}
    for j, term in enumerate(terms):
        if term.encoder is not None:
            encoded.setdefault(id(term.encoder), []).append(j)
            continue
        product: Any = 1.0
        for variable in term.variables:
            with np.errstate(over="ignore", invalid="ignore"):
                product = product * _elementwise(variable, table, rows)
        yield j, product
    for places in encoded.values():
        wanted = [terms[j] for j in places]
        frame = _frame([v for term in wanted for v in term.variables], table, rows)
        spec, keys = wanted[0].encoder, {term.key for term in wanted}
        _check_categories(spec, wanted, frame)
        subset = spec.subset([part.term for part in spec.structure if keys & set(part.columns)])
        try:
            with np.errstate(all="ignore"):
                matrix = subset.get_model_matrix(frame, context=NAMESPACE)
        except Exception as error:
            raise ModelError(f"'{wanted[0].name}' cannot be computed: {error}") from error
        yield from ((j, matrix[terms[j].key].to_numpy(float)) for j in places)


def _check_categories(spec: Any, terms: Sequence[Term], frame: pd.DataFrame) -> None:
    """Refuse a category that the fit never saw: formulaic would code it as the base level."""
    states = {"".join(code.split()): state for code, (_, state) in spec.encoder_state.items()}
    for variable in {variable for term in terms for variable in term.variables}:
        known = states.get("".join(code_of(variable).split()), {}).get("categories")
        if known is not None:
            for value in _levels(variable, frame) - set(known):
                raise ModelError(
                    f"'{variable.name}' has the category '{label_of(value)}', for which the "
                    "model has no coefficient. Use only the categories that it was fitted with."
                )


def _levels(variable: Variable, frame: pd.DataFrame) -> set[Any]:
    """The values of a categorical variable: a column's, or those of what stands inside ``C()``."""
    if not isinstance(variable.tree, ast.Call):
        return set(frame[code_of(variable)].unique())
    inner = variable.tree.args[0]
    if isinstance(inner, ast.Name):
        return set(frame[inner.id].unique())
    try:
        values = replace(variable, tree=inner).evaluate(
            lambda cell, _: np.asarray(frame[cell.code])
        )
    except KeyError:  # Another fitted transform.
        return set()
    return set(np.unique(values).tolist())
