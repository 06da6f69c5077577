"""Reads where chains start: from positions, or from the state of an earlier run."""

from typing import Any, NamedTuple

import jax

from jaxmc._core.tree import PyTree, shapes_of, take
from jaxmc.mcmc.kernel import Kernel, target_of
from jaxmc.mcmc.scales import without_scales


class Start(NamedTuple):
    """What to start from.

    Attributes:
        positions: What the kernel's `init` gets, with the leading axes that were given.
        step_sizes: Those of an earlier run, with the same axes, or None.
        scales: Its scales, or None.
        is_state: Whether `positions` are whole states, which `init` must be kept from.
    """

    positions: PyTree
    step_sizes: Any = None
    scales: PyTree = None
    is_state: bool = False

    def earlier_steps(self, first_chain: Any) -> tuple[Any, PyTree] | None:
        """The step size and the scales of each point's first chain, which `first_chain` indexes."""
        return None if self.step_sizes is None else take((self.step_sizes, self.scales), first_chain)

    def adapt(self, kernel: Kernel) -> Kernel:
        return Kernel(lambda state: state, kernel.step, target_of(kernel)) if self.is_state else kernel


def read_start(kernel: Kernel, given: PyTree, n_leading: int) -> Start:
    """`given` has `n_leading` axes before those of one chain's position or state."""
    if not hasattr(given, "position"):
        return Start(given)
    try:
        fresh = jax.eval_shape(kernel.init, shapes_of(given.position, skip_axes=n_leading))
    except (TypeError, AttributeError):
        return Start(given)  # A position that merely has a field of that name.
    if type(fresh) is not type(without_scales(given)):
        return Start(given)
    if not hasattr(given, "log_density"):
        return Start(given, is_state=True)
    # The density is computed afresh, as the kernel may be for other parameters.
    has_step_size = getattr(fresh, "step_size", None) is not None
    return (
        Start(given.position, given.step_size, getattr(given, "scales", None))
        if has_step_size
        else Start(given.position)
    )
