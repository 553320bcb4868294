"""What is known of each row, as data that `pm.set_data` and `pm.do` can change."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise

from bsem_pymc.errors import ModelError, listed
from bsem_pymc.language.terms import Term, evaluate
from bsem_pymc.structure.columns.layout import Layout
from bsem_pymc.structure.names import storable


def checked(value: Any, condition: Any, message: str) -> Any:
    """The same value, which raises a `ModelError` when it is used unless the condition holds."""
    return CheckAndRaise(ModelError, message)(value, pt.all(condition))


def is_changed(x: Any, original: np.ndarray) -> Any:
    """Whether a tensor differs from an array, in its rows' number or in a value."""
    shared = pt.minimum(x.shape[0], len(original))
    differences = pt.neq(pt.nan_to_num(x[:shared]), pt.as_tensor(np.nan_to_num(original))[:shared])
    return pt.neq(x.shape[0], len(original)) | differences.any()


class RowData:
    def __init__(self, layout: Layout, taken: set[str]) -> None:
        self.layout, self.taken = layout, taken
        self.added: dict[Any, Any] = {}
        self.original: dict[Any, np.ndarray] = {}

    def add(self, name: str, values: np.ndarray, key: Any = None, **labels: Any) -> Any:
        """Add values by row, once for each key. `labels` are those of any further dimensions."""
        key, model = name if key is None else key, pm.modelcontext(None)
        if key not in self.added:
            dims = [storable(dim, self.taken) for dim in labels]
            model.add_coords(dict(zip(dims, labels.values(), strict=True)))
            self.original[key] = np.array(values)
            self.added[key] = pytensor.shared(np.array(values), storable(name, self.taken))
            model.register_data_var(self.added[key], dims=("row", *dims))  # `pm.Data` takes no NaN.
        return self.added[key]

    def term(self, term: Term) -> Any:
        values = evaluate([term], self.layout.table, self.layout.rows)[:, 0]
        return self.add(term.name, values, term)

    def is_changed(self, key: Any) -> Any:
        return is_changed(self.added[key], self.original[key])

    def count(self) -> Any:
        """The number of rows. Using it checks that the data still belong together."""
        count = pm.modelcontext(None).dim_lengths["row"]
        if self.added:
            lengths = pt.stack([x.shape[0] for x in self.added.values()])
            count = checked(
                count,
                pt.eq(lengths, count),
                "The model's data differ in their numbers of rows. Give pm.set_data new rows for "
                f"each of {listed(x.name for x in self.added.values())}, with "
                f"coords={{'row': ...}}. "
                "Or give a table to the system's own predict() or forecast().",
            )
        terms = [key for key in self.added if isinstance(key, Term)]
        for term in (t for t in terms if len(t.cells) == 1 and t == Term.of_cell(*t.cells[0])):
            if others := [t for t in terms if t != term and term.cells[0] in t.cells]:
                count = checked(
                    count,
                    ~self.is_changed(term) | pt.stack([self.is_changed(t) for t in others]).any(),
                    f"'{term.name}' was changed, but not {listed(t.name for t in others)}, which "
                    "is made from it. Each term is data of its own, so change that too. Or give a "
                    "table to the system's own predict() or forecast().",
                )
        return count
