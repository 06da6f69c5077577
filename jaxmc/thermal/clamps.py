"""Sites that are held at their starting values."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc._core import checks
from jaxmc._core.derivatives import refuse_derivatives, without_derivatives
from jaxmc._core.staging import Staged
from jaxmc._core.tree import PyTree, default_float, is_traced, namespace
from jaxmc.engine.runtime.shards import is_spread
from jaxmc.engine.runtime.workers import Workers
from jaxmc.thermal.blind_spots import N_TRIALS, Behaviour, each_trial
from jaxmc.thermal.blueprint import Blueprint
from jaxmc.thermal.given_start import StartShape, sort_into_units

_NO_DERIVATIVE = (
    "start holds clamped values, by which simulate cannot be differentiated; pass jax.lax.stop_gradient(start), or "
    "put their pull on their neighbours into a Graph's fields"
)


class ClampedStart(NamedTuple):
    """What `read_start` returns, and the sites that keep it: of shape (1, units, lanes, sites)."""

    values: Any
    held: Any


class Clamping(NamedTuple):
    """Whether every site is held, so that nothing is sampled; and whether each chain's lattices are held alike."""

    is_total: Any
    is_valid: Any


class Clamps(NamedTuple):
    """
    Attributes:
        mask: The sites that are held, of shape (chains or 1, sites).
        values: The start, of shape (points or 1, rungs or 1, chains or 1, replicas or 1, sites, components).
    """

    mask: Any
    values: Any

    @property
    def facts(self) -> Clamping:
        return Clamping(is_total=self.mask.all(), is_valid=self._are_like(self.values[:, :1, :, :1]))

    @property
    def may_vary(self) -> bool:
        """Whether chains may be held at other sites or values than each other."""
        if len(self.mask) == self.values.shape[2] == 1:
            return False
        if not _can_be_read(self):
            return True
        return not ((self.mask == self.mask[:1]).all() and self._are_like(self.values[:, :, :1]))

    def held_on(self, start: Any, shape: StartShape, workers: Workers) -> ClampedStart:
        one_mask = Blueprint(self.mask.shape[1:], False, None, False, None)
        masks = self.mask if len(self.mask) > 1 else self.mask[0]
        in_units = sort_into_units(masks, StartShape(one_mask, (), shape.n_chains, shape.lanes, _same), workers)
        return ClampedStart(start, in_units[:, :, :, 0, 0])

    def _are_like(self, values: Any) -> Any:
        return ((self.values == values) | ~self.mask[None, None, :, None, :, None]).all()


def read_mask(clamped: Any, *shapes: tuple[int, ...]) -> Any:
    """Booleans of one of those shapes."""
    mask = checks.as_array(clamped)
    if mask.dtype != bool:
        raise TypeError(f"clamped has type {mask.dtype}; give booleans that are True at the sites to hold")
    if mask.shape not in shapes:
        raise ValueError(f"clamped has shape {mask.shape}; give {' or '.join(map(str, shapes))}")
    return mask


def read_clamps(clamped: Any, start: Any, shape: StartShape) -> Clamps | None:
    """`start` has passed `read_start`."""
    if clamped is None:
        return None
    if isinstance(start, str):
        raise ValueError(f"start is {start!r}, but clamped sites keep their starting values; pass those as start")
    blueprint = shape.blueprint
    mask = read_mask(clamped, blueprint.spin_shape, (shape.n_chains, *blueprint.spin_shape))
    values = start if is_spread(start) else checks.as_array(start)
    clamps = Clamps(mask.reshape(-1, blueprint.n_sites), _by_chain(values, shape))
    if _can_be_read(clamps) and not clamps.facts.is_valid:
        raise ValueError(
            "start differs at a clamped site between the rungs or the replicas of one chain; give them the same value"
        )
    return clamps


def split_start(blueprint: Blueprint, start: PyTree, n_units: int, lanes: int) -> tuple[PyTree, Any]:
    """In a job's `init`: the start, and the sites to hold or None. A checkpoint's probe has neither."""
    if isinstance(start, ClampedStart):
        return start
    return start, None if blueprint.clamps is None else jnp.zeros((n_units, lanes, blueprint.n_sites), bool)


def constant_start(start: Any, clamped: Any) -> Any:
    """Without derivatives: an equilibrium depends on its start only through the clamped values."""
    if not is_traced(start):
        return start
    return without_derivatives(start if clamped is None else refuse_derivatives(start, _NO_DERIVATIVE))


def with_clamps(blueprint: Blueprint, clamped: Any) -> Blueprint:
    return blueprint if clamped is None else dataclasses.replace(blueprint, clamps="alike")


def behaviours_under(
    clamps: Clamps | None, observable: Staged, trial: Callable[[jax.Array, jax.Array], jax.Array]
) -> PyTree:
    """`Behaviour.of`, which also tells what depends on clamped sites alone. Each trial takes another chain's clamps."""
    behaviours = Behaviour.of(observable, trial)
    if clamps is None:
        return behaviours
    n_points, _, n_starts, *_ = clamps.values.shape

    def observe(number: jax.Array, lattices: jax.Array) -> PyTree:
        """On a chain's start; with the free sites of the trial and of its image; and with all those of the trial."""
        chain = number * math.ceil(max(n_starts, len(clamps.mask)) / N_TRIALS)
        given = clamps.values[number % n_points, 0, chain % n_starts].astype(lattices.dtype)
        by_site = lattices.reshape(2, -1, *given.shape[1:])
        given = jnp.broadcast_to(given, by_site.shape[1:])[None]
        held = jnp.where(clamps.mask[chain % len(clamps.mask)][None, None, :, None], given, by_site)
        return jax.vmap(observable)(jnp.concatenate([given, held, by_site[:1]]).reshape(4, *lattices.shape[1:]))

    def judge(values: jax.Array, behaviour: Behaviour) -> Behaviour:
        values = values.astype(default_float())
        heeds_free_sites = (values[:, 1:3] != values[:, :1]).any((0, 1))
        # What changes with nothing at all may be a rare event.
        heeds_any = jnp.ptp(values, (0, 1)) > 0
        span = jnp.ptp(values[:, :3], (0, 1))
        return behaviour._replace(span=span, is_held=(heeds_any & ~heeds_free_sites) | clamps.mask.all())

    return jax.tree.map(judge, each_trial(observe, trial), behaviours)


def _by_chain(values: Any, shape: StartShape) -> Any:
    blueprint = shape.blueprint
    full = (1,) * (len(shape.every_point) - values.ndim) + values.shape
    batch = full[: len(shape.batch)]
    n_rungs = batch[-1] if blueprint.tempered else 1
    n_starts = full[len(batch)]
    n_replicas = full[len(batch) + 1] if blueprint.disorder else 1
    n_components = math.prod(blueprint.value_shape)
    return namespace(values).reshape(values, (-1, n_rungs, n_starts, n_replicas, blueprint.n_sites, n_components))


def _can_be_read(clamps: Clamps) -> bool:
    return not is_traced(clamps) and not is_spread(clamps.values)


def _same(values: Any) -> Any:
    return values
