"""The methods of `fit` and `step`, by name."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

from bsem_pymc.errors import ModelError, suggest
from bsem_pymc.options import choose
from bsem_pymc.samplers import bootstrap, collapsed, direct, gibbs, importance, metropolis, nuts
from bsem_pymc.samplers.auto import choose_automatically
from bsem_pymc.samplers.contract import AnyPosterior, Method, why_not

METHODS: dict[str, Method] = {
    "gibbs": gibbs,
    "collapsed": collapsed,
    "metropolis": metropolis,
    "importance": importance,
    "nuts": nuts,
    "bootstrap": bootstrap,
    "direct": direct,
}


def choose_method(posterior: AnyPosterior, name: str) -> tuple[str, str]:
    """The method that `name` means, and the reason for it."""
    if choose(name, ["auto", *METHODS], "method") == "auto":
        return choose_automatically(posterior)
    if refusal := why_not(METHODS[name], posterior):
        raise ModelError(f"The method '{name}' {refusal}")
    return name, "asked for"


def reliable_methods(posterior: AnyPosterior) -> list[str]:
    """Those that should agree with NUTS, apart from NUTS itself."""
    return [
        name
        for name, method in METHODS.items()
        if method is not nuts and not why_not(method, posterior) and method.is_reliable(posterior)
    ]


def check_options(options: Iterable[str], call: Callable[..., Any], method: str) -> None:
    for name in options:
        parameters = inspect.signature(call).parameters.values()
        allowed = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
        if name not in allowed:
            known = [*allowed, "draws", "tune", "chains", "cores", "random_seed", "progressbar"]
            raise ModelError(
                f"The method '{method}' has no option '{name}'. {suggest(name, known)}"
            )
