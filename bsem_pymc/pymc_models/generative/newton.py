"""A nonlinear system's rows, solved by Newton's method inside a PyMC model."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op

from bsem_pymc.data.table import Cell
from bsem_pymc.errors import ModelError
from bsem_pymc.language.terms import Term
from bsem_pymc.structure.equations import Equations
from bsem_pymc.structure.solving.newton_paths import term_weights
from bsem_pymc.structure.solving.unknowns import Unknowns


class SolveRows(Op):
    """From the coefficients, the errors, ones and the `known` terms, and each row's group."""

    def __init__(self, system: Equations) -> None:
        self.system, layout = system, system.layout
        self.unknowns = unknowns = Unknowns(layout, layout.table)
        written, current = layout.written_terms, set(unknowns.cells)
        self.moves = np.array([not current.isdisjoint(unknowns.rewrite(t).cells) for t in written])
        self.moving = [
            unknowns.rewrite(t) for t, moves in zip(written, self.moves, strict=True) if moves
        ]
        self.outputs = [unknowns.rewrite(layout.terms[j]) for j in layout.endogenous]
        fixed = [term for term, moves in zip(written, self.moves, strict=True) if not moves]
        cells = [cell for term in self.moving for cell in term.cells if cell not in current]
        inner = [Term.of_cell(*c) for c in cells if not layout.table.is_categorical(c.column)]
        self.known = list(dict.fromkeys(term for term in (*fixed, *inner) if term.cells))
        self.fixed = [1 + self.known.index(term) if term.cells else 0 for term in fixed]

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [pt.tensor(shape=(None, len(self.outputs)))])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        (values, errors, data, group), layout = inputs, self.system.layout
        is_own = len(data) == len(layout.rows)

        def known(cell: Cell, text: bool, cases: Any) -> np.ndarray:
            if not text:
                return data[cases, 1 + self.known.index(Term.of_cell(*cell))]
            if not is_own:
                raise ModelError(f"New rows have no '{cell}'. Give them to forecast(), as a table.")
            return layout.table.values(cell, layout.rows[cases], categories=True)

        each = [term_weights(self.system, values[None], h)[0] for h in range(group.max() + 1)]
        weights = np.array(each)[group]
        targets = -(weights[..., ~self.moves] @ data[:, self.fixed, None])[..., 0]
        targets[:, : errors.shape[1]] += errors
        start = self.unknowns.guesses[layout.rows if is_own else layout.rows[-1:].repeat(len(data))]
        weights = weights[..., self.moves]
        y = self.unknowns.solve(self.moving, lambda cases: weights[cases], targets, known, start)
        outputs[0][0] = self.unknowns.slopes(self.outputs, known, y, slice(None))[..., 0].copy()
