"""Reads reactions such as "2 P -> P2", and finds those that can ever fire."""

import collections
import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxmc._core.tree import namespace

_TERM = re.compile(r"(\d*)\s*([^\W\d]\w*)")
_NOTHING = ("", "0", "\N{EMPTY SET}")
_LARGEST_COEFFICIENT = 10**6

# Pairs of a species and its number of molecules, sorted by name.
Side = tuple[tuple[str, int], ...]


@dataclasses.dataclass(frozen=True)
class Reaction:
    reactants: Side
    products: Side

    @property
    def species(self) -> set[str]:
        return {name for name, _ in self.reactants + self.products}

    def change(self, species: str) -> int:
        return dict(self.products).get(species, 0) - dict(self.reactants).get(species, 0)


def parse_reaction(text: str) -> Reaction:
    sides = text.split("->") if isinstance(text, str) else []
    if len(sides) != 2 or "<" in text:
        raise ValueError(f"reactions has {text!r}; write one arrow, as in '2 A + B -> C', and each direction apart")
    reaction = Reaction(_parse_side(sides[0], text), _parse_side(sides[1], text))
    if not reaction.species:
        raise ValueError(f"reactions has {text!r}; name a species on at least one side, as in '-> X'")
    return reaction


def _parse_side(side: str, text: str) -> Side:
    counts: collections.Counter[str] = collections.Counter()
    for term in [] if side.strip() in _NOTHING else side.split("+"):
        match = _TERM.fullmatch(term.strip())
        if not match or not 0 < int(match[1] or 1) <= _LARGEST_COEFFICIENT:
            raise ValueError(
                f"reactions has {text!r}, with the term {term.strip()!r}; write a name of letters, digits and _, "
                f"after an optional count from 1 to {_LARGEST_COEFFICIENT:,}, as in '2 P'"
            )
        counts[match[2]] += int(match[1] or 1)
    return tuple(sorted(counts.items()))


def find_possible(reactions: Sequence[Reaction], rates: Sequence[Any], initial: Mapping[str, Any]) -> Any:
    """Whether each reaction has a rate, and reactants that are there at the start or that a possible one makes."""
    xp = namespace(rates, initial)
    needs = np.array([[dict(reaction.reactants).get(name, 0) for name in initial] for reaction in reactions], np.int32)
    makes = np.array([[reaction.change(name) > 0 for name in initial] for reaction in reactions])
    has_rate = xp.array([callable(rate) or rate > 0 for rate in rates])
    is_there = xp.array(list(initial.values()))[None] >= needs
    possible = xp.zeros_like(has_rate)
    for _ in range(min(len(reactions), len(initial) + 1)):
        is_made = (makes & possible[:, None]).any(0, keepdims=True)
        possible = has_rate & (is_there | is_made).all(1)
    return possible


def can_change(species: str, reactions: Sequence[Reaction], possible: Any) -> Any:
    return (possible & np.array([reaction.change(species) != 0 for reaction in reactions])).any()
