"""Tries a model on a few thousand values before it is simulated, to check what its updates take for granted."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.once import call_once
from jaxmc._core.text import warn
from jaxmc._core.tree import default_float, is_traced
from jaxmc.lattice.rules import Components, Rules
from jaxmc.rng.floats import to_uniform
from jaxmc.rng.stream import Stream

_N_VALUES = 4096
_N_PAIRS = 32
_N_SHAKES = 24
_ROUNDING = 1e-3
_CLEAR_EXCESS = 7  # In standard errors.
_BALL_FRACTION = 0.1


class Trial(NamedTuple):
    """Random values, along the last axis, and what the model makes of them and of a partner for each.

    Attributes:
        bonds: From the value to its partner, and back.
        images: The value reflected twice, and the bond when both ends are reflected; or None.
    """

    values: jax.Array
    bonds: jax.Array
    sites: jax.Array
    images: tuple[jax.Array, jax.Array] | None


def draw_uniforms(stream: Stream, chains: Any, addresses: Any, n_numbers: int) -> Components:
    words = (stream.branch(index).pair(chains, addresses)[0] for index in range(n_numbers))
    return tuple(to_uniform(word, default_float()) for word in words)


def shake(rules: Rules, stream: Stream, chains: Any, addresses: Any) -> Components:
    """Random values: the start, after many proposals with no regard to energy. The last two arguments broadcast."""

    def propose(count: jax.Array, values: Components) -> Components:
        coin, *uniforms = draw_uniforms(stream.branch(count), chains, addresses, 1 + rules.n_proposing)
        proposed = rules.propose(values, tuple(uniforms), rules.longest_step)
        # A proposal that always flips would else be back at the start.
        return tuple(jnp.where(coin < 0.5, *pair) for pair in zip(proposed, values, strict=True))

    shape = jnp.broadcast_shapes(jnp.shape(chains), jnp.shape(addresses))
    return jax.lax.fori_loop(np.uint32(0), np.uint32(_N_SHAKES), propose, rules.ordered(shape))


def try_model(rules: Rules) -> Trial:
    """On the host, unless the model holds traced numbers."""
    if is_traced(rules):
        return _try(jax.lax.stop_gradient(rules))
    with jax.core.eval_context():
        return jax.device_get(call_once(_try, rules, n_operations=0))


def check_bonds(trial: Trial) -> None:
    forth, back = trial.bonds
    if (index := _first_difference(forth, back)) is not None:
        a, b = (trial.values[:, place].squeeze().tolist() for place in (index, index - 1))
        raise ValueError(
            f"bond({a}, {b}) is {forth[index]:g}, and {back[index]:g} the other way round; bonds have no direction, "
            "so make it symmetric"
        )


def check_mirror(trial: Trial) -> None:
    twice, bonds = trial.images  # type: ignore[misc]
    if _first_difference(trial.values.ravel(), twice.ravel()) is not None:
        raise ValueError("reflect, applied twice with the same numbers, changes a value; make it its own inverse")
    if _first_difference(trial.bonds[0], bonds) is not None:
        raise ValueError("reflect, applied to both ends of a bond, changes its energy; make it a symmetry of bond")


def check_unit_vectors(trial: Trial) -> None:
    """Over-relaxation would carry any other values to where they may not be."""
    vectors = trial.values.astype(float)
    n_components = len(vectors)
    are_unit = n_components > 1 and np.allclose((vectors**2).sum(0), 1, atol=_ROUNDING)
    are_continuous = len(np.unique(vectors[0].round(3))) > 100
    reach_all_round = (vectors.min(1) < -0.2).all() and (vectors.max(1) > 0.2).all()
    if not (are_unit and are_continuous and reach_all_round):
        raise ValueError(
            "update is 'over-relaxation', but the model's values are not unit vectors that may point anywhere; use "
            "'metropolis' or 'wolff'"
        )


def check_proposal(rules: Rules, trial: Trial) -> None:
    """Counts moves from a few values to a partner, or for floats into a ball around it, and the moves back."""
    with jax.core.eval_context():
        first, second, from_first, from_second = jax.device_get(
            call_once(_go_and_return, rules, trial.values[:, -_N_PAIRS:], n_operations=0)
        )
    is_discrete = first.dtype.kind != "f"
    misses_forth = abs(from_first.astype(float) - second).max(0)
    misses_back = abs(from_second.astype(float) - first).max(0)
    radii = 0 if is_discrete else np.quantile(misses_forth, _BALL_FRACTION, axis=1, keepdims=True)
    slack = 0 if is_discrete else 1e-5 * abs(first).max(0)
    n_forth = (misses_forth <= radii + slack).sum(1)
    n_back = (misses_back <= radii + slack).sum(1)

    pair = int(np.argmax(n_forth - n_back))
    a, b = (values[:, pair].squeeze().tolist() for values in (first, second))
    message = (
        f"propose went from {a} to {b} in {n_forth[pair]} of {_N_VALUES} tries, and back in {n_back[pair]}; Metropolis "
        "samples the wrong distribution unless both are equally likely, so make it symmetric"
    )
    if is_discrete and (abs(n_forth - n_back) > _CLEAR_EXCESS * np.sqrt(n_forth + n_back)).any():
        raise ValueError(message)
    # A ball may stick out of the space of values, so here only a gross difference counts.
    if not is_discrete and np.mean(4 * n_back < n_forth) > 0.25:
        warn(message)


def _try(rules: Rules) -> Trial:
    stream = Stream(jnp.zeros(2, np.uint32))
    values = shake(rules, stream, 0, jnp.arange(_N_VALUES, dtype=np.uint32))
    partners = tuple(jnp.roll(component, 1) for component in values)
    bonds = jnp.stack([rules.bond(values, partners), rules.bond(partners, values)])
    images = None
    if rules.reflect is not None:
        mirrors = draw_uniforms(stream, 1, jnp.arange(_N_VALUES, dtype=np.uint32), rules.n_reflecting)
        once = rules.reflect(values, mirrors)
        twice = rules.reflect(once, mirrors)
        images = jnp.stack(twice), rules.bond(once, rules.reflect(partners, mirrors))
    return Trial(jnp.stack(values), bonds, rules.alone(values, 0), images)


def _go_and_return(rules: Rules, values: jax.Array) -> tuple[jax.Array, ...]:
    """Values, a proposal from each, and many more from both; all of shape (components, pairs, tries or 1)."""
    pairs = jnp.arange(_N_PAIRS, dtype=np.uint32)[:, None]
    tries = jnp.arange(_N_VALUES + 1, dtype=np.uint32)[None]
    uniforms = draw_uniforms(Stream(jnp.ones(2, np.uint32)), pairs, tries, rules.n_proposing)

    def proposed(values: jax.Array) -> jax.Array:
        spread = jnp.broadcast_to(values, (*values.shape[:2], tries.size))
        return jnp.stack(rules.propose(tuple(spread), uniforms, rules.longest_step))

    first = values[..., None]
    from_first = proposed(first)
    second = from_first[..., :1]
    return first, second, from_first[..., 1:], proposed(second)[..., 1:]


def _first_difference(a: Any, b: Any) -> int | None:
    a = a.astype(float)
    size = abs(a[np.isfinite(a)]).max(initial=0)
    differs = ~np.isclose(a, b.astype(float), rtol=0, atol=_ROUNDING * size, equal_nan=True)
    return int(differs.argmax()) if differs.any() else None
