"""A user's own kernel on the fast path."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from jaxmc._core import checks
from jaxmc._core.tree import PyTree, default_float
from jaxmc.mcmc.kernel import Kernel, check_target, from_words
from jaxmc.rng.floats import to_uniform
from jaxmc.rng.probit import to_normal
from jaxmc.rng.stream import word_shape

Shape = int | Sequence[int]


class Noise(NamedTuple):
    """The random numbers of one step. What was not asked for is None."""

    uniform: Any
    normal: Any


def from_noise(
    init: Callable[[PyTree], Any],
    step: Callable[[Noise, Any], tuple[Any, Any]],
    *,
    uniform: Shape | None = None,
    normal: Shape | None = None,
    target_acceptance: float | None = None,
) -> Kernel:
    """A kernel that declares the random numbers of a step, and is a pure function of them.

    `run` then makes those numbers for many chains at once, which is several times faster than a key for each.

    Args:
        init: ``init(position) -> state``.
        step: ``step(noise, state) -> (state, info)``, where ``noise.uniform`` and ``noise.normal`` are arrays.
            `Kernel` says what is read of the state and the info.
        uniform: The shape of the uniform numbers, which lie strictly between 0 and 1. One number has the shape ().
        normal: The shape of the standard normal ones.
        target_acceptance: If given, `run` tunes the field ``step_size`` of the state, a named tuple, towards it.

    >>> ar1 = mc.mcmc.from_noise(lambda x: x, lambda noise, x: (0.6 * x + 0.8 * noise.normal, None), normal=())
    >>> run = mc.mcmc.run(jax.random.key(0), ar1, jnp.zeros(256), observe=jnp.square)
    >>> round(float(run.estimates.value), 1)
    1.0
    """
    checks.function("init", init, "lambda position: position")
    checks.function("step", step, "lambda noise, x: (0.6 * x + 0.8 * noise.normal, None)")
    check_target(target_acceptance)
    if uniform is None and normal is None:
        raise ValueError("uniform and normal are both None; give the shape of at least one, such as normal=(3,)")
    shapes = Noise(_read_shape("uniform", uniform), _read_shape("normal", normal))

    def transition(words: Noise, state: Any) -> tuple[Any, Any]:
        uniforms = jax.tree.map(lambda word: to_uniform(word, default_float()), words.uniform)
        normals = jax.tree.map(lambda word: to_normal(word, default_float()), words.normal)
        return step(Noise(uniforms, normals), state)

    return from_words(init, lambda state: shapes, transition, target_acceptance, owns_step_size=True)


def _read_shape(name: str, shape: Any) -> jax.ShapeDtypeStruct | None:
    if shape is None:
        return None
    sides = shape if isinstance(shape, tuple | list) else [shape]
    return word_shape(*(checks.count(name, side) for side in sides))
