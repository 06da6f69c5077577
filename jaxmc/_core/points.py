"""How a result lays itself out as a table, with a row for each parameter point."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxmc._core.cells import unused_name


class Points(NamedTuple):
    """The contents of a table.

    Attributes:
        shape: That of the points. The rows run through them with the last axis fastest.
        fields: By name, pytrees of estimates and arrays whose axes begin with those. Any further axis gives a column
            for each index, an array with fewer axes is repeated, and None is left out.
    """

    shape: tuple[int, ...]
    fields: Mapping[str, Any]


class Tabular:
    """A result that has a table."""

    def to_pandas(self) -> Any:
        """A data frame with a row for each point. An estimate `x` is the columns `x`, `x_error` and `x_flags`."""
        from jaxmc._core.tables import to_pandas  # Importing a lab must not load JAX.

        return to_pandas(self)

    def _points(self) -> Points:
        raise NotImplementedError


def named(tree: Any, name: str) -> Mapping[Any, Any]:
    """A user's pytree as fields: by its own names if it has any, else under this one."""
    if hasattr(tree, "_asdict"):
        return tree._asdict()
    return tree if isinstance(tree, Mapping) else {name: tree}


def side_by_side(*groups: Mapping[Any, Any]) -> dict[str, Any]:
    """The fields of all groups. A user's name may be one of ours, and neither is lost."""
    fields: dict[str, Any] = {}
    for group in groups:
        for name, value in group.items():
            if value is not None:
                fields[unused_name(str(name), fields)] = value
    return fields
