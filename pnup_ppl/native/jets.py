"""Numbers that carry their derivatives, so that a whole program is differentiated as it is written.

Each *direction* has an ε whose square is zero. A jet is a number with a coefficient for some
products of them, and a *part* lists the directions in such a product:

    x + x₀·ε₀ + x₁·ε₁            has the parts (0,) and (1,): two first derivatives;
    x + x₀·ε₀ + x₁·ε₁ + x₀₁·ε₀·ε₁   also has (0, 1): the second derivative along both.

An array that is *carried* has room for all parts. A load from it gives a `Jet`, and a store into it
differentiates the value's graph. Whatever passes through any other array loses its derivatives, as
the length of a solver's step should.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias

from pnup_ppl.native.derivatives import Pass
from pnup_ppl.native.graph import Jet, Node, Value
from pnup_ppl.native.refusal import Budget

Part: TypeAlias = tuple[int, ...]
Parts: TypeAlias = tuple[Part, ...]
"""They begin with (), which is the value. Each comes after the parts that it contains."""

NO_DERIVATIVES: Parts = ((),)


def columns(count: int) -> Parts:
    """Return the parts for the first derivatives along so many directions."""
    return ((), *((i,) for i in range(count)))


def differentiated(parts: Parts) -> Parts:
    """Return these parts, followed by their derivatives along one more direction."""
    direction = sum(len(part) == 1 for part in parts)
    return (*parts, *((*part, direction) for part in parts))


def jet(leaves: Mapping[Part, Node], adjoint: Any = None) -> Node:
    """Return the number whose parts are these loads."""
    made: dict[Part, Node] = {}
    for part in sorted(leaves, key=len, reverse=True):
        beyond = {larger: set(larger) - set(part) for larger in made if set(part) < set(larger)}
        tangents = {new.pop(): made[larger] for larger, new in beyond.items() if len(new) == 1}
        made[part] = Jet(leaves[part], tangents, adjoint) if tangents else leaves[part]
    return made[()]


def expand(
    values: Sequence[Value], parts: Parts, *, still: Collection[Node] = (), limit: float = math.inf
) -> list[list[Value]]:
    """Return the values' coefficients, part by part. The jets in `still` count as constants."""
    forward = Pass({node: {} for node in still}, Budget(limit), of_jets=True)
    found: dict[Part, list[Value]] = {(): list(values)}
    for part in parts[1:]:
        found[part] = [forward.tangents_of(x).get(part[-1], 0.0) for x in found[part[:-1]]]
    return list(found.values())
