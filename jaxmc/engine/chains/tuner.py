"""Applies the rules of tuning between two rounds. An accelerator does so by itself, and its host need not wait."""

import dataclasses
from typing import Any

import jax

from jaxmc._core.tree import PyTree, count_elements, static, struct
from jaxmc.engine.chains import rounds, tuning
from jaxmc.engine.chains.layout import Layout
from jaxmc.engine.chains.record import read_moves
from jaxmc.engine.chains.rounds import Shared, Surveyed
from jaxmc.engine.chains.tuning import Steps
from jaxmc.engine.chains.widths import measure_widths
from jaxmc.engine.runtime.workers import Workers


@struct
class Tuner:
    """`given` are the steps that the run began with, and `target` is the acceptance that it aims at."""

    shared: Shared
    given: Steps
    target: Any
    workers: Workers = static()

    def retune(self, steps: Steps, sums: jax.Array, length: Any, fraction_done: Any) -> Steps:
        """After a round of that `length`, from what `rounds.advance` returned."""
        layout = self.shared.layout
        # Compiled in, the number of chains would round the step otherwise than on a CPU.
        n_counted = min(layout.n_chains, tuning.TUNING_CHAINS)
        steps = self.workers.follow(_retune, layout, steps, sums, n_counted, self.target, length, fraction_done)
        return jax.device_get(steps) if self.workers.on_cpu and not self.workers.traced else steps

    def refit(self, steps: Steps, parts: list[PyTree]) -> Steps:
        """To the widths of the density where the chains are."""
        # By itself, so that every device then has these chains whole, and adds them up in the same order.
        surveyed = self.workers.follow(Tuner.first_chains, self, self.survey(parts))
        is_traced = self.workers.traced or self.workers.runs_ahead
        there = dataclasses.replace(self, workers=dataclasses.replace(self.workers, traced=is_traced))
        return self.workers.follow(Tuner._refit, there, steps, surveyed, optimised=False)

    def survey(self, parts: list[PyTree]) -> Surveyed:
        """Of every block."""
        # In place, XLA would copy every block for each one.
        return self.workers.map(rounds.survey, self.shared, parts, self.shared.layout.n_blocks, in_place=False)[1]

    def first_chains(self, of_blocks: Surveyed) -> Surveyed:
        """The first few chains of each point, whatever blocks they are in."""
        layout = self.shared.layout
        n_coordinates = max(count_elements(self.given.scales) // layout.n_points, 1)
        n_chains = tuning.count_surveyed(layout.n_chains, n_coordinates)
        return jax.tree.map(lambda leaf: layout.first_chains(leaf, n_chains), of_blocks)

    def _refit(self, steps: Steps, surveyed: Surveyed) -> Steps:
        widths = measure_widths(self.workers, self.shared.job, self.shared.points, surveyed.positions)
        return tuning.fit_steps(widths, self.given, steps, self.target)


def _retune(layout: Layout, steps: Steps, sums: jax.Array, *settings: Any) -> Steps:
    return tuning.retune(steps, read_moves(layout, sums).score, *settings)
