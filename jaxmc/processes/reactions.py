"""Reads reactions such as "2 P -> P2"."""

import collections
import dataclasses
import re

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
