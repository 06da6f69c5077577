"""Reads what a program asks of an accelerator, from its StableHLO."""

import re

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
