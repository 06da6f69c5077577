"""The result of one check."""

from typing import NamedTuple


class Finding(NamedTuple):
    """`detail` says what was compared, or what was wrong. Only a timing has a `rate`."""

    passed: bool
    detail: str
    rate: float | None = None
