"""Reads what a program asks of an accelerator, from its StableHLO."""

import re
from pathlib import Path

import jax

_FLOATS = re.compile(r"[x<](b?f\d+|complex<\w+>)>")


def lower_for_accelerators(function, *arguments):
    return jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments).mlir_module()


def precisions_in(text):
    """Those of the products and convolutions of floats. One that names none has the hardware's default."""
    products = [line for line in text.splitlines() if re.search(r"stablehlo\.(dot|convolution)", line)]
    named = [re.findall(r"\b(?:DEFAULT|HIGH|HIGHEST)\b", line) for line in products if _FLOATS.search(line)]
    return {precision for each in named for precision in each or ["DEFAULT"]}


def precisions_of(function, *arguments):
    return precisions_in(lower_for_accelerators(function, *arguments))


def racing_additions(jaxpr):
    """Where a program adds floats by a scatter whose indices may repeat, which a GPU does in any order."""
    found = set().union(*map(racing_additions, jax.extend.core.subjaxprs(jaxpr)))
    for equation in jaxpr.eqns:
        accumulates = equation.primitive.name in ("scatter-add", "scatter-sub", "scatter-mul")
        if accumulates and not equation.params["unique_indices"] and equation.outvars[0].aval.dtype.kind in "fcV":
            found.add(_written_at(equation))
    return found


def _written_at(equation):
    frames = equation.source_info.traceback.frames if equation.source_info.traceback else ()
    ours = (frame for frame in frames if "site-packages" not in frame.file_name)
    return next((f"{Path(frame.file_name).name}:{frame.function_name}" for frame in ours), "unknown")
