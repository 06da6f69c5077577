"""Traces a model's functions, checks what they return, and applies them to whole arrays of sites.

A site's value is held as its components, each in an array of its own. A function such as ``a @ b`` is rewritten as
arithmetic on those, so that it runs across sites in one vectorised loop.
"""

import contextlib
import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.jaxprs.batching import each_walker
from jaxmc._core.staging import Staged, stage
from jaxmc._core.tree import PyTree, default_float, static, struct
from jaxmc.integration.unroll import CannotUnroll, call_on_scalars
from jaxmc.lattice.model import Model

Components = tuple[jax.Array, ...]

_MOST_COMPONENTS = 32
_MOST_UNIFORMS = 64
_MOST_UNROLLED_OPERATIONS = 2000
_MOST_ORDERS_APART = 4


@struct
class SiteFunction:
    """A function of scalars. Called on arrays that broadcast, it puts the axes of a result before theirs."""

    staged: Staged
    is_unrolled: bool = static()

    @staticmethod
    def of(function: Callable[..., PyTree], *examples: PyTree) -> "SiteFunction":
        staged = stage(function, *examples)
        gives_scalars = not any(leaf.shape for leaf in jax.tree.leaves(staged.output))
        if gives_scalars and staged.operations <= _MOST_UNROLLED_OPERATIONS:
            with contextlib.suppress(CannotUnroll):
                return SiteFunction(stage(lambda *scalars: call_on_scalars(function, *scalars), *examples), True)
        return SiteFunction(staged, False)

    def __call__(self, *arguments: PyTree) -> PyTree:
        shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(arguments)))
        arguments = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), arguments)
        if not self.is_unrolled:
            results = each_walker(self.staged)(*jax.tree.map(jnp.ravel, arguments))
            return jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-1], *shape), results)
        mapped: Callable[..., PyTree] = self.staged
        for _ in shape:
            mapped = jax.vmap(mapped)
        return mapped(*arguments)


@struct
class Rules:
    """A `Model` as functions of components.

    Attributes:
        start: Its starting value.
        step: Its longest step, or None.
        propose: Takes a value, `n_proposing` uniform numbers and a step.
        order: Gives a tuple of components, or one vector if there are many.
        moment: The first of those, to which fields couple.
        reflect: Takes a value and `n_reflecting` uniform numbers.
    """

    start: Any
    step: Any
    propose: SiteFunction
    bond: SiteFunction
    site: SiteFunction | None
    order: SiteFunction
    moment: SiteFunction
    reflect: SiteFunction | None
    n_proposing: int = static()
    n_reflecting: int = static()

    @property
    def longest_step(self) -> Any:
        return np.ones((), default_float()) if self.step is None else self.step

    @property
    def measured(self) -> dict[str, Staged]:
        """The functions that decide the averages. The others only decide how fast those are found."""
        functions = {name: getattr(self, name) for name in ("bond", "site", "order", "moment")}
        return {name: function.staged for name, function in functions.items() if function is not None}

    def with_measured(self, functions: dict[str, Staged]) -> "Rules":
        changed = {name: dataclasses.replace(getattr(self, name), staged=functions[name]) for name in self.measured}
        return dataclasses.replace(self, **changed)

    def ordered(self, shape: tuple[int, ...]) -> Components:
        """So many sites, at the starting value."""
        return tuple(jnp.broadcast_to(component, shape) for component in self.start.ravel())

    def alone(self, values: Components, field: Any) -> jax.Array:
        """The energy of each site apart from its bonds."""
        in_field = -field * self.moment(values)
        return in_field if self.site is None else self.site(values) + in_field

    def orders(self, values: Components) -> list[jax.Array]:
        """The components of each site's order parameter, along the first axis of one array or of several."""
        orders = self.order(values)
        return [each[None] for each in orders] if isinstance(orders, tuple) else [orders]


def read_model(model: Model, *, reflects: bool = False) -> Rules:
    """Its `reflect` is traced only if it `reflects`."""
    if not isinstance(model, Model):
        raise TypeError(f"model is {model!r}; pass a mc.lattice.Model, such as mc.lattice.xy() or mc.lattice.potts(3)")
    start = _read_start(model.start)
    number = jax.ShapeDtypeStruct((), default_float())
    value = (jax.ShapeDtypeStruct((), start.dtype),) * start.size

    def join(components: Components) -> jax.Array:
        return jnp.stack(components).reshape(start.shape) if start.shape else components[0]

    def energy(name: str, *values: Components) -> jax.Array:
        return checks.one_number(name, _as_floats(getattr(model, name)(*map(join, values))))

    def order(components: Components) -> jax.Array:
        returned = join(components) if model.order is None else model.order(join(components))
        return _as_floats(jnp.asarray(returned)).ravel()

    def orders(components: Components) -> PyTree:
        vector = order(components)
        if jnp.iscomplexobj(vector) or not vector.size:
            raise ValueError(f"order returned shape {vector.shape} and type {vector.dtype}; return real numbers")
        return _split(vector) if vector.size <= _MOST_ORDERS_APART else vector

    def move(name: str, components: Components, uniform: _Uniforms, *step: jax.Array) -> Components:
        return _split(_like_start(name, getattr(model, name)(join(components), uniform, *step), start))

    def propose(components: Components, uniform: _Uniforms, step: jax.Array) -> Components:
        return move("propose", components, uniform, *([] if model.step is None else [step]))

    _check_signature(model)
    reflects = reflects and model.reflect is not None
    proposing, n_proposing = _with_uniforms(propose, value, number)
    reflecting, n_reflecting = _with_uniforms(lambda *each: move("reflect", *each), value) if reflects else (None, 0)
    return Rules(
        start=start,
        step=None if model.step is None else checks.real_array("step", model.step),
        propose=proposing,
        bond=SiteFunction.of(lambda a, b: energy("bond", a, b), value, value),
        site=None if model.site is None else SiteFunction.of(lambda a: energy("site", a), value),
        order=SiteFunction.of(orders, value),
        moment=SiteFunction.of(lambda a: order(a)[0], value),
        reflect=reflecting,
        n_proposing=n_proposing,
        n_reflecting=n_reflecting,
    )


class _Uniforms:
    """Hands out the given numbers in turn. With none, it only counts."""

    def __init__(self, numbers: Components | None) -> None:
        self.numbers = numbers
        self.n_drawn = 0

    def __call__(self, n: int | None = None) -> jax.Array:
        if n is not None:
            return jnp.stack([self() for _ in range(checks.count("n in uniform(n)", n))])
        self.n_drawn += 1
        if self.n_drawn > _MOST_UNIFORMS:
            raise ValueError(f"uniform gave {self.n_drawn} numbers for one move; draw at most {_MOST_UNIFORMS}")
        return jnp.zeros((), default_float()) if self.numbers is None else self.numbers[self.n_drawn - 1]


def _with_uniforms(move: Callable[..., Components], value: PyTree, *rest: PyTree) -> tuple[SiteFunction, int]:
    """``move(value, uniform, *rest)`` as a function of as many random numbers as it draws, and that count."""
    counter = _Uniforms(None)
    jax.eval_shape(lambda value, *rest: move(value, counter, *rest), value, *rest)
    numbers = (jax.ShapeDtypeStruct((), default_float()),) * counter.n_drawn
    function = SiteFunction.of(lambda value, given, *rest: move(value, _Uniforms(given), *rest), value, numbers, *rest)
    return function, counter.n_drawn


def _check_signature(model: Model) -> None:
    names = ("value", "uniform") if model.step is None else ("value", "uniform", "step")
    try:
        inspect.signature(model.propose).bind(*names)
    except TypeError:
        raise TypeError(
            f"step is {model.step}, so propose is called as propose({', '.join(names)}); "
            "give it those arguments, and give the model a step if propose takes one"
        ) from None


def _read_start(start: Any) -> Any:
    value = checks.as_array(start)
    if value.dtype.kind not in "biuf" or not 1 <= math.prod(value.shape) <= _MOST_COMPONENTS:
        raise ValueError(
            f"start has shape {value.shape} and type {value.dtype}; give 1 to {_MOST_COMPONENTS} integers or real "
            "numbers, and a complex number as its two parts"
        )
    if value.dtype.kind == "f":
        return checks.real_array("start", value)
    return value.astype(jax.dtypes.canonicalize_dtype(value.dtype))


def _like_start(name: str, returned: Any, start: Any) -> jax.Array:
    value = jnp.asarray(returned)
    if value.shape != start.shape:
        raise ValueError(f"{name} returned shape {value.shape}, and start has {start.shape}; give both one shape")
    if jnp.iscomplexobj(value) or (value.dtype.kind == "f" and start.dtype.kind != "f"):
        raise TypeError(
            f"{name} returned {value.dtype}, and start is {start.dtype}; write start as a float, such as 1.0, or "
            "return whole numbers with .astype(int)"
        )
    return value.astype(start.dtype)


def _as_floats(returned: Any) -> Any:
    is_real_array = isinstance(returned, jax.Array) and not jnp.iscomplexobj(returned)
    return returned.astype(default_float()) if is_real_array else returned


def _split(value: jax.Array) -> Components:
    return tuple(value.ravel()[index] for index in range(value.size)) if value.shape else (value,)
