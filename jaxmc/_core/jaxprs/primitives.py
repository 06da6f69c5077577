"""Every JAX primitive that jaxmc knows by name.

JAX may rename any of them, or their parameters. `name_of` then returns None, and each reader of a traced function
takes its general path, which is slower or more cautious but never wrong. A test traces every name here.
"""

from typing import Any

# Calls, with the parameter that holds what they call.
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
# Calls with a derivative rule of their own, with the parameters that hold the rule.
RULE_PARAMETERS = {"custom_jvp_call": {"jvp_jaxpr_fun"}, "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"}}
# These compute nothing beyond what the functions in their parameters do.
CONTROL_FLOW = {"cond", "scan", "while", "remat2", "custom_linear_solve"}

# Elementwise functions, by what they can do to a value that varies smoothly.
ANALYTIC = {"add", "sub", "mul", "neg", "sin", "cos"}
SMOOTH = {
    *("add_any", "square", "exp", "exp2", "expm1", "logistic", "erf", "erfc", "copy"),
    *("tan", "atan", "sinh", "cosh", "tanh", "asinh"),
}
WITH_POLES = {"div", "integer_pow", "lgamma"}
WITH_DOMAIN = {"log", "log1p", "sqrt", "rsqrt", "pow", "asin", "acos", "acosh", "atanh", "erf_inv"}
CLIPPING = {"max", "min", "clamp"}
STEPPING = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem", "atan2"}
EQUALITIES = {"eq", "ne"}
LOGICAL = {"and", "or", "not", "xor", "select_n"}
ELEMENTWISE = {
    *(ANALYTIC | SMOOTH | WITH_POLES | WITH_DOMAIN | CLIPPING | STEPPING | EQUALITIES | LOGICAL),
    *("abs", "is_finite", "convert_element_type", "stop_gradient"),
}

REDUCTIONS = {"reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or"}
REARRANGING = {"slice", "squeeze", "reshape", "broadcast_in_dim", "concatenate", "stack", "unstack", "transpose"}
PRODUCTS = {"dot_general", "conv_general_dilated"}
# Other operations on arrays that put no jump into the floats that they are given.
CONTINUOUS = {
    *PRODUCTS,
    *("cumsum", "cumprod", "lu", "cholesky", "triangular_solve"),
    *("gather", "scatter", "scatter-add", "dynamic_slice", "dynamic_update_slice", "pad", "rev", "split", "sort"),
    *("real", "imag", "complex", "conj"),
}

# Operations that are rebuilt from their parameters. With one more or one fewer, they might mean something else.
PARAMETERS = {
    **{name: {"axes"} for name in REDUCTIONS},
    "broadcast_in_dim": {"shape", "broadcast_dimensions"},
    "concatenate": {"dimension"},
    "cos": set(),
    "dot_general": {"dimension_numbers", "preferred_element_type"},
    "gather": {"dimension_numbers", "slice_sizes", "mode", "fill_value", "unique_indices", "indices_are_sorted"},
    "reshape": {"new_sizes", "dimensions"},
    "scatter-add": {
        *("dimension_numbers", "mode", "update_jaxpr", "update_consts", "unique_indices", "indices_are_sorted"),
    },
    "sin": set(),
    "slice": {"start_indices", "limit_indices", "strides"},
    "squeeze": {"dimensions"},
    "stack": {"axis"},
    "transpose": {"permutation"},
    "unstack": {"axis"},
}
# Parameters that say where or how finely to compute, and not what.
_HINTS = {"sharding", "out_sharding", "precision", "accuracy"}

KNOWN = {*CALLS, *CONTROL_FLOW, *ELEMENTWISE, *REDUCTIONS, *REARRANGING, *CONTINUOUS}


def name_of(equation: Any) -> str | None:
    """The name of an equation's primitive, or None unless both it and its parameters are as listed here."""
    name = equation.primitive.name
    given = equation.params.keys()
    if name in PARAMETERS:
        return name if given - _HINTS == PARAMETERS[name] else None
    if name in CALLS:
        return name if given >= {CALLS[name], *RULE_PARAMETERS.get(name, ())} else None
    return name if name in KNOWN else None
