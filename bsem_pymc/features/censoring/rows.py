"""Read the columns of ``binary=`` as 0 and 1, however they spell no and yes."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from bsem_pymc.data.given import find_column
from bsem_pymc.data.table import label_of
from bsem_pymc.errors import ModelError, listed
from bsem_pymc.language.equations import Stochastic

_WORDS = dict.fromkeys(["0", "0.0", "no", "n", "false", "f"], 0.0)
_WORDS |= dict.fromkeys(["1", "1.0", "yes", "y", "true", "t"], 1.0)


def plain(name: str) -> str:
    """A left side's name without its spaces and backticks."""
    return "".join(name.split()).replace("`", "")


def binary_columns(
    names: Sequence[str], lines: Sequence[Stochastic], columns: Iterable[str]
) -> list[str]:
    """Those of the data that are named, by themselves or by the label of their equation."""
    lefts = {plain(line.label): line.left.name for line in lines}
    lefts |= {plain(line.left.name): line.left.name for line in lines}
    in_any_case = {name.casefold(): left for name, left in lefts.items()}
    wanted = (lefts.get(plain(n)) or in_any_case.get(plain(n).casefold(), n) for n in names)
    wanted = (name.strip().strip("`") for name in wanted)
    folded = {column.strip().casefold() for column in columns}
    return [find_column(n, columns, "In binary=") for n in wanted if n.casefold() in folded]


def as_zeros_and_ones(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """A new frame. Whichever of those columns it has are numbers, with NaN where one is empty."""
    return frame.assign(**{name: _read(frame[name], name) for name in names if name in frame})


def _read(column: pd.Series, name: str) -> np.ndarray:
    codes, values = pd.factorize(column)
    texts = [label_of(value).strip() for value in values]
    meanings = [_WORDS.get(text.casefold(), -1.0) if text else np.nan for text in texts]
    numbers = np.append(meanings, np.nan)[codes]
    if (numbers < 0).any():
        row = int(np.argmax(numbers < 0))
        remedy = "Correct that row, or leave it empty if it is missing."
        if len(texts) == 2:
            remedy = f"It is not clear which of {listed(texts)} means yes, so recode the column."
        raise ModelError(
            f"The binary column '{name}' must hold 0 and 1, False and True, or no and yes, but row "
            f"{row + 1} (index {column.index[row]}) holds '{texts[codes[row]]}'. {remedy}"
        )
    return numbers
