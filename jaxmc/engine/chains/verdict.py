"""Applies to a run of any job the flag rules that need more than one observable's sums."""

import functools
import operator
from typing import Any

import jax
import numpy as np

from jaxmc._core.jaxprs.kinds import Kind
from jaxmc._core.tree import PyTree, align, is_traced
from jaxmc.engine.chains.job import Job, position_of
from jaxmc.engine.chains.record import Summary
from jaxmc.engine.chains.transfer import first_rows
from jaxmc.engine.runtime.shards import is_spread
from jaxmc.stats.estimate import Estimate, is_estimate, with_flags
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.stuck import SURVEYED_CHAINS, are_displaced, has_varied, stuck_flag
from jaxmc.stats.tally import is_tally
from jaxmc.stats.tolerance import Tolerance
from jaxmc.stats.unseen import doubt_unseen


def find_displaced(start: PyTree, end: PyTree) -> Any:
    """False if the job does not keep its positions in the form in which they were given."""
    first = jax.tree.leaves(position_of(start))
    last = jax.tree.leaves(position_of(end))
    if not first or [leaf.shape[1:] for leaf in first] != [leaf.shape[1:] for leaf in last]:
        return False
    if any(map(is_spread, first + last)):  # Elsewhere, cutting them first would only compile more.
        first, last = first_rows((first, last), min(SURVEYED_CHAINS, first[0].shape[1] // 16 + 1))
    return are_displaced(first, last)


def flag_stuck(estimates: PyTree, job: Job, summary: Summary, displaced: Any) -> PyTree:
    """`displaced` comes from `find_displaced`."""
    stuck = stuck_flag(
        acceptance=summary.acceptance,
        displaced=displaced if is_traced(displaced) else np.asarray(displaced),
        varied=job.observables_show_motion and _any_varied(summary.tallies),
    )
    return with_flags(estimates, stuck)


def share_drift(estimates: PyTree, job: Job, n_chains: int) -> PyTree:
    """Where one observable still drifts, so may any whose run is too short to show a drift of its own."""
    watched = jax.tree.leaves(job.must_settle(estimates), is_leaf=is_estimate)
    drifts = _at_any_element([each.flag_bits & np.uint32(Flag.NOT_EQUILIBRATED) != 0 for each in watched])

    def share(estimate: Estimate) -> Estimate:
        is_short = estimate.ess < 2 * n_chains
        return with_flags(estimate, flag_if(align(drifts, is_short) & is_short, Flag.NOT_EQUILIBRATED))

    return jax.tree.map(share, estimates, is_leaf=is_estimate)


def flag_imprecise(estimates: PyTree, job: Job, tolerance: Tolerance) -> PyTree:
    asked = {id(each) for each in jax.tree.leaves(job.must_be_precise(estimates), is_leaf=is_estimate)}
    return jax.tree.map(lambda e: tolerance.flag(e) if id(e) in asked else e, estimates, is_leaf=is_estimate)


def doubt_constants(job: Job, summary: Summary) -> PyTree:
    """The estimates, with an error and a flag for each event that was never seen."""

    def doubt(kind: Kind, estimate: Estimate) -> Estimate:
        never_varied = estimate.error <= float(np.finfo(estimate.value.dtype).eps) * abs(estimate.value)
        return doubt_unseen(estimate, kind, never_varied, estimate.ess)

    def doubt_all(kind: Kind, estimates: PyTree) -> PyTree:
        return jax.tree.map(functools.partial(doubt, kind), estimates, is_leaf=is_estimate)

    return jax.tree.map(doubt_all, job.kinds(), summary.estimates)


def _any_varied(tallies: PyTree) -> jax.Array:
    return _at_any_element([has_varied(tally) for tally in jax.tree.leaves(tallies, is_leaf=is_tally)])


def _at_any_element(conditions: list[jax.Array]) -> jax.Array:
    """For each point."""
    return functools.reduce(operator.or_, (each.reshape(len(each), -1).any(1) for each in conditions))
