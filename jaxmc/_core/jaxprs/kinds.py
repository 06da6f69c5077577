"""Tells from its operations what it means when a function is seen not to vary."""

from typing import Any, Literal

import numpy as np

from jaxmc._core.jaxprs.primitives import ANALYTIC, REARRANGING, name_of
from jaxmc._core.jaxprs.walk import Labels, follow
from jaxmc._core.staging import Staged
from jaxmc._core.tree import PyTree

Kind = Literal["analytic", "indicator", "other"]
# A function made of these alone is zero everywhere if it is zero at random points.
_KEEP_ANALYTIC = {*ANALYTIC, *REARRANGING, "reduce_sum"}


def find_kinds(function: Staged) -> tuple[Kind, ...]:
    """What it means for each leaf if no sample of it varies.

    An "analytic" leaf is then constant. An "indicator" has missed a region, and so may any "other" that stayed at 0.
    """
    jaxpr = function.code.jaxpr
    n_captured = len(jaxpr.invars) - function.code.arguments.num_leaves
    inputs = [Labels() if place < n_captured else Labels({"varies"}) for place in range(len(jaxpr.invars))]
    outputs = follow(jaxpr, inputs, _relabel)
    return tuple(_kind(labels, atom.aval.dtype) for labels, atom in zip(outputs, jaxpr.outvars, strict=True))


def kinds_like_output(function: Staged) -> PyTree:
    """`find_kinds`, in the structure of what the function returns."""
    return function.code.results.unflatten(find_kinds(function))


def _relabel(equation: Any, labels: Labels) -> Labels:
    if "varies" in labels and name_of(equation) not in _KEEP_ANALYTIC:
        return labels | {"opaque"}
    return labels


def _kind(labels: Labels, dtype: Any) -> Kind:
    if "varies" in labels and dtype == np.bool_:
        return "indicator"
    return "other" if "opaque" in labels else "analytic"
