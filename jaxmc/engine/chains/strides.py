"""Cuts a round into strides, each of which ends in a measurement, and says which lengths are compiled in."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxmc._core.loops import count_chunked
from jaxmc._core.tree import namespace
from jaxmc.engine.chains.job import Job
from jaxmc.engine.chains.rounds import Round


class Strides(NamedTuple):
    """On a CPU, warm-up and measuring share one program. An accelerator needs a fixed stride, and so has two."""

    job: Job
    measure_every: int
    on_cpu: bool

    def of_warmup(self, n_steps: Any) -> Round:
        if self._always_measures:
            return self.of_measuring(n_steps, 0)
        if self.on_cpu:
            return _round(n_strides=1, stride=n_steps, n_measured=0)
        return dataclasses.replace(_fixed_round(n_steps, 1, n_measured=0), measures=False)

    def of_measuring(self, n_strides: Any, n_measured: Any) -> Round:
        if self.on_cpu and not self._always_measures:
            return _round(n_strides, self.measure_every, n_measured)
        return _fixed_round(n_strides, self.measure_every, n_measured)

    @property
    def _always_measures(self) -> bool:
        """A loop over one step costs more than a cheap measurement does."""
        return self.measure_every == 1 and self.job.observes_cheaply


def can_be_chunked(this: Round, n_steps: int) -> bool:
    """Whether so many steps of such a round are enough to be taken in chunks."""
    stride = this.fixed_stride or 1
    return count_chunked(n_steps // stride, stride) > 0


def in_chunks(this: Round) -> Round:
    """For a whole number of chunks."""
    return dataclasses.replace(this, has_rest=False)


def in_piece(this: Round, n_steps: int) -> Round:
    """For as many strides as fit in so many steps, or for one."""
    return dataclasses.replace(this, piece=max(n_steps // (this.fixed_stride or 1), 1))


def _fixed_round(n_strides: Any, stride: int, n_measured: Any) -> Round:
    return dataclasses.replace(_round(n_strides, None, n_measured), fixed_stride=stride)


def _round(n_strides: Any, stride: Any, n_measured: Any) -> Round:
    """The launcher fills in the rest."""

    def word(count: Any) -> Any:
        return None if count is None else namespace(count).asarray(count).astype(np.uint32)

    return Round(None, word(n_strides), word(stride), word(n_measured), None, None, n_earlier=np.uint32(0))
