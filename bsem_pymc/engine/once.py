"""Work something out once for each posterior, in the module that knows how."""

from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any


class Remembering:
    """What is remembered is not pickled: it can be large, and is the same if worked out again."""

    @cached_property
    def remembered(self) -> dict[Any, Any]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "remembered"}


def once[P: Remembering, T](function: Callable[[P], T]) -> Callable[[P], T]:
    @wraps(function)
    def remember(posterior: P) -> T:
        if function not in posterior.remembered:
            posterior.remembered[function] = function(posterior)
        return posterior.remembered[function]

    return remember
