"""Linear equalities, solved so that some coefficients are functions of the free rest."""

from collections.abc import Mapping, Sequence

from bsem_pymc.errors import ModelError, listed
from bsem_pymc.language.expressions import Linear, apply, coefficient, combine, from_linear
from bsem_pymc.structure.restrictions.parser import Relation


def solve_equalities(relations: Sequence[Relation], keep_free: Sequence[int]) -> dict[int, Linear]:
    """Eliminate one coefficient for each independent equality.

    Returns each eliminated coefficient in terms of the free ones. Those in `keep_free` are
    eliminated only if no other can be, the later before the earlier.
    """
    rank = {k: len(keep_free) - i for i, k in reversed(list(enumerate(keep_free)))}
    tied: dict[int, Linear] = {}
    origins: dict[int, set[str]] = {}
    for relation in relations:
        assert relation.node.linear is not None
        given, terms = relation.node.linear
        parts = [(w, tied.get(k, (0.0, {k: 1.0}))) for k, w in terms.items()]
        constant, weights = combine((1.0, (given, {})), *parts)
        texts = {relation.text}.union(*(origins.get(k, ()) for k in terms))
        if not weights:
            if abs(constant) > 1e-10 * (abs(given) + sum(abs(w * form[0]) for w, form in parts)):
                raise ModelError(
                    f"The restrictions are contradictory: {listed(sorted(texts))} cannot hold. "
                    "Remove or correct one."
                )
            continue
        pivot = min(weights, key=lambda k: (rank.get(k, 0), -k))
        weight = weights.pop(pivot)
        solution = combine((-1.0 / weight, (constant, weights)))
        for k, (offset, others) in tied.items():
            if pivot in others:
                share = others.pop(pivot)
                tied[k] = combine((1.0, (offset, others)), (share, solution))
                origins[k] |= texts
        tied[pivot], origins[pivot] = solution, texts
        if not all(abs(x) < 1e60 for form in tied.values() for x in (form[0], *form[1].values())):
            raise ModelError(
                f"The numbers in {listed(sorted(texts))} are too far from 1 to compute with. "
                "Rescale the data."
            )
    return tied


def as_relations(tied: Mapping[int, Linear]) -> list[Relation]:
    """The equalities that some solved ones stand for."""
    differences = [apply("-", coefficient(k), from_linear(form)) for k, form in tied.items()]
    return [Relation(node, True, "an equality") for node in differences]


def with_values(tied: Mapping[int, Linear], values: Mapping[int, float]) -> dict[int, Linear]:
    """The equalities, solved again with some coefficients set to given values."""
    if not values:
        return dict(tied)
    known: dict[int, Linear] = {k: (value, {}) for k, value in values.items()}
    others = [r._replace(node=r.node.substitute(known)) for r in as_relations(tied)]
    return known | solve_equalities([r for r in others if r.node.coefficients], [])
