"""Takes the populations through their schedule, in the host's resumable loop."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc._core.memory import require_memory
from jaxmc._core.tree import PyTree, default_float
from jaxmc.engine.runtime.checkpoint import Saved, Snapshot, digest
from jaxmc.engine.runtime.identity import Identity
from jaxmc.engine.runtime.sizing import Size, stop_if_sizing
from jaxmc.engine.runtime.workers import Workers
from jaxmc.ising.annealing import population
from jaxmc.ising.annealing.journal import Journal, Keeper
from jaxmc.ising.annealing.population import Annealer, Population, Round
from jaxmc.ising.annealing.schedule import MOST_SWEEPS_IN_TURN, Turns

_MOST_TURNS_IN_ROUND = 128
_MOST_VALUES_IN_ROUND = 2**22
# Stands for a temperature of 0, at which a flip that costs nothing would have a chance of 0 / 0.
_COLDEST = 1e-30
# The spins and the best spins, as they are stored, resampled and unpacked.
_BYTES_PER_SPIN = 8
_BYTES_PER_VALUE = 48


class Carry(NamedTuple):
    n_turns_done: int
    parts: list[Population]
    journal: Journal


@dataclasses.dataclass
class Annealing:
    """A `Resumable`. `start` is None for random spins, or those of each chain, of shape (chains, sites)."""

    annealer: Annealer
    keeper: Keeper
    workers: Workers
    start: np.ndarray | None
    label: str = "anneal"
    unit: str = "sweeps"

    def __post_init__(self) -> None:
        observable: Any = self.annealer.observable
        ordered = np.ones(self.annealer.spin_shape, default_float())
        self.identity = Identity(observable, lambda: observable and observable(ordered))

    @property
    def n_blocks(self) -> int:
        return self.workers.pad(-(-self.keeper.n_chains // self.annealer.n_chains))

    def require_room(self) -> None:
        """Refuse a job that cannot fit, and end one that was started only to be measured."""
        n_chains = self.n_blocks * self.annealer.n_chains
        n_points, n_numbers, n_groups = self.keeper.shape
        n_values = n_numbers * (n_points * n_groups + n_chains * self._turns_in_round)
        n_bytes = n_chains * self.keeper.problem.n_sites * _BYTES_PER_SPIN + n_values * _BYTES_PER_VALUE
        require_memory("n_chains", f"{self.keeper.n_chains:,}", n_bytes, self.workers.devices)
        stop_if_sizing(Size(n_bytes, self.keeper.n_chains * self.keeper.schedule.n_sweeps))

    def settings(self) -> dict[str, Any]:
        problem, schedule = self.keeper.problem, self.keeper.schedule
        return {
            "n_sites": problem.n_sites,
            "system": digest([problem.system.bonds, problem.couplings, problem.fields]),
            "n_chains": self.keeper.n_chains,
            "n_populations": self.keeper.n_populations,
            "n_sweeps": schedule.n_sweeps,
            # Rounded, since another machine's sinh may differ in the last bit.
            "temperature": digest([(schedule.temperature / problem.unit).astype(np.float32), schedule.reported]),
            "field": digest((schedule.field / problem.unit).astype(np.float32)),
            "update": self.annealer.updater.update,
            "start": None if self.start is None else digest(self.start),
            "key": digest(self.annealer.stream),
        }

    def begin(self) -> Carry:
        down: Any = np.zeros((self.n_blocks, 0), bool)
        if self.start is not None:
            by_chain = _pad(self.start < 0, self.n_blocks * self.annealer.n_chains)
            down = by_chain.reshape(self.n_blocks, self.annealer.n_units, self.annealer.updater.lanes, -1)
        parts, _ = self._map(population.begin, self.annealer, self.workers.split(down), in_place=False)
        return Carry(0, parts, self.keeper.blank())

    def is_finished(self, carry: Carry) -> bool:
        return carry.n_turns_done == self.keeper.schedule.n_turns

    def advance(self, carry: Carry) -> Carry:
        schedule = self.keeper.schedule
        first = carry.n_turns_done
        turns = schedule.turns(first, min(self._turns_in_round, schedule.n_turns - first))
        parts, measured = self._map(population.advance, (self.annealer, self._round(first, turns)), carry.parts)
        self.keeper.enter(carry.journal, turns, measured)
        return Carry(first + len(turns.step), parts, carry.journal)

    def progress(self, carry: Carry) -> tuple[int, int]:
        schedule = self.keeper.schedule
        return schedule.n_sweeps * carry.n_turns_done // schedule.n_turns, schedule.n_sweeps

    def snapshot(self, carry: Carry) -> Snapshot:
        state = self._unblocked(self.workers.join(carry.parts), self.annealer.updater.lanes)
        return Snapshot({"turn": carry.n_turns_done}, {"state": state, "journal": carry.journal})

    def restore(self, saved: Saved) -> Carry:
        down = jax.ShapeDtypeStruct((0,), bool)
        like, _ = jax.eval_shape(population.begin, self.annealer, np.int32(0), down)
        arrays = saved.arrays({"state": like, "journal": self.keeper.blank()})

        def in_blocks(rows: np.ndarray, block: Any) -> np.ndarray:
            return _pad(rows, self.n_blocks * block.shape[0]).reshape(self.n_blocks, *block.shape)

        parts = self.workers.split(jax.tree.map(in_blocks, arrays["state"], like))
        return Carry(saved.position["turn"], parts, jax.tree.map(np.array, arrays["journal"]))

    def finish(self, carry: Carry) -> Population:
        """All chains as one population, with their spins unpacked."""
        _, blocks = self._map(population.finish, self.annealer, carry.parts, in_place=False)
        return self._unblocked(blocks, lanes=1)

    @functools.cached_property
    def _turns_in_round(self) -> int:
        """It fixes the shape of the program, so the length of the schedule plays no part."""
        updater = self.annealer.updater
        n_units = self.annealer.n_units * self.n_blocks / self.workers.count
        nanoseconds = updater.slot_nanoseconds * math.prod(updater.geometry.layout) * n_units
        in_time = self.workers.count_steps_in_round(nanoseconds, updater.step_launches) / MOST_SWEEPS_IN_TURN
        in_memory = _MOST_VALUES_IN_ROUND / (self.keeper.shape[1] * self.n_blocks * self.annealer.n_chains)
        return int(np.clip(min(in_time, in_memory), 1, _MOST_TURNS_IN_ROUND))

    def _round(self, first: int, turns: Turns) -> Round:
        schedule = self.keeper.schedule
        unit = self.keeper.problem.unit
        beta_change, tilt_change = schedule.changes(turns.step) if self.annealer.resamples else (0, 0)

        def filled(values: np.ndarray, dtype: Any = None) -> np.ndarray:
            return _pad(values, self._turns_in_round).astype(dtype or default_float())

        return Round(
            first=np.uint32(first),
            n_turns=np.uint32(len(turns.step)),
            temperature=filled(np.clip(schedule.temperature[turns.step] / unit, _COLDEST, 1 / _COLDEST)),
            field=filled(schedule.field[turns.step] / unit),
            n_sweeps=filled(turns.n_sweeps, np.uint32),
            beta_change=filled(turns.is_first * beta_change * unit),
            tilt_change=filled(turns.is_first * tilt_change),
        )

    def _map(self, function: Any, shared: PyTree, parts: list[Any], *, in_place: bool = True) -> tuple[Any, Any]:
        parts, outputs = self.workers.map(function, shared, parts, self.n_blocks, in_place=in_place)
        return parts, self.workers.fetch(outputs)

    def _unblocked(self, blocks: Population, lanes: int) -> Population:
        """Without the padding, so that it does not depend on the workers. A row of spins holds `lanes` chains."""
        n_chains = self.keeper.n_chains
        joined = jax.tree.map(lambda leaf: np.asarray(leaf).reshape(-1, *leaf.shape[2:]), blocks)
        n_rows = -(-n_chains // lanes)
        by_chain = jax.tree.map(lambda leaf: leaf[:n_chains], joined)
        return by_chain._replace(spins=joined.spins[:n_rows], best=joined.best[:n_rows])


def _pad(rows: np.ndarray, length: int) -> np.ndarray:
    """Repeats the last row."""
    return rows[np.minimum(np.arange(length), len(rows) - 1)]
