"""Lets a classic generator stand in for the key: each chain carries its own piece of the one sequence."""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import jax

from jaxmc._core import checks
from jaxmc._core.tree import PyTree, flatten, shapes_of
from jaxmc.mcmc.kernel import Kernel, NoiseKernel, from_words
from jaxmc.rng.congruential import Lcg


class Carrying(NamedTuple):
    """A chain's state with its generator. The two fields that the driver reads are moved out of `rest`."""

    position: PyTree
    generator: Lcg
    step_size: Any = None
    rest: Any = None

    def unwrap(self) -> Any:
        return self.rest._replace(position=self.position, step_size=self.step_size)


def carry_generators(
    generator: Lcg, kernel: Kernel, positions: PyTree, n_warmup: Any, n_steps: int
) -> tuple[Kernel, Carrying]:
    """A kernel that ignores the driver's noise, and its start. Each chain begins where the one before it ends."""
    if not isinstance(kernel, NoiseKernel):
        raise ValueError("key is a classic generator, but this kernel needs JAX keys; use mcmc.random_walk, or a key")
    if isinstance(n_warmup, str):
        raise ValueError(
            f"n_warmup is {n_warmup!r}; with a classic generator give a number, to size each chain's piece"
        )
    state = jax.eval_shape(kernel.init, shapes_of(positions, skip_axes=1))
    shapes, structure = flatten(kernel.noise(state))
    if not hasattr(state, "position") or not hasattr(state, "step_size") or not hasattr(state, "_replace"):
        raise ValueError(
            "key is a classic generator, but this kernel's state is no named tuple with a position and a step_size; "
            "use mcmc.State, or a key"
        )
    ends = [0, *itertools.accumulate(math.prod(each.shape) for each in shapes)]

    def wrap(state: Any, generator: Lcg) -> Carrying:
        return Carrying(state.position, generator, state.step_size, state._replace(position=None, step_size=None))

    def transition(noise: tuple[()], chain: Carrying) -> tuple[Carrying, Any]:
        words = chain.generator._words(ends[-1])
        pieces = [words[a:b].reshape(each.shape) for each, (a, b) in zip(shapes, itertools.pairwise(ends), strict=True)]
        state, info = kernel.transition(structure.unflatten(pieces), chain.unwrap())
        return wrap(state, chain.generator._advance(ends[-1])), info

    def init(start: Carrying) -> Carrying:
        return wrap(kernel.init(start.position), start.generator)

    n_chains = len(jax.tree.leaves(positions)[0])
    length = ends[-1] * (checks.count("n_warmup", n_warmup, minimum=0) + checks.count("n_steps", n_steps))
    generator._check_capacity("n_steps", n_chains, length)
    # The capacity is part of the compiled program, which must not change with the number of steps.
    pieces = dataclasses.replace(generator.split(n_chains, length=length), capacity=generator.modulus)
    carrying = from_words(init, lambda chain: (), transition, kernel.target_acceptance, density=kernel.density)
    return carrying, Carrying(positions, pieces)
