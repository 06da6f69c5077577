"""The options of a variational run."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Literal

import jax
import numpy as np

from jaxmc._core import checks
from jaxmc._core.tree import default_float, namespace
from jaxmc.engine.chains.plan import Warmup
from jaxmc.engine.chains.tuning import Steps, has_scales
from jaxmc.engine.runtime.options import ChainOptions, Options, read_options
from jaxmc.mcmc.kernel import check_target
from jaxmc.mcmc.scales import split
from jaxmc.vmc.job import PROPOSALS
from jaxmc.vmc.walkers import Ensembles


class WalkOptions(ChainOptions, total=False):
    """`jaxmc.engine.ChainOptions`, how the walkers move, and what they measure.

    Attributes:
        proposal: Steps that are "uniform" (the default) or "normal", or "langevin" for steps that drift uphill.
        step_size: The first step size: one number, 1 by default, or an array that broadcasts to a configuration.
            The warm-up fits it to each coordinate.
        target_acceptance: What the warm-up tunes the step size towards; 0.5 by default. None keeps it as given.
        measure_every: Steps between local energies. By default it grows with the number of coordinates, as does
            their cost.
        kinetic: The form of the kinetic energy: "laplacian" (the default), or "gradient" for |grad log psi|^2 / 2m,
            which is noisier but right for a trial function with kinks.

    >>> options: mc.vmc.WalkOptions = {"proposal": "langevin", "atol": 1e-3}
    """

    proposal: Literal["uniform", "normal", "langevin"]
    step_size: Any
    target_acceptance: float | None
    measure_every: int
    kinetic: Literal["laplacian", "gradient"]


@dataclasses.dataclass(frozen=True)
class Settings:
    """Checked `WalkOptions`, with the lengths of the run. `steps` has no axis of points."""

    n_steps: int
    n_warmup: Warmup
    proposal: str
    steps: Steps
    target_acceptance: float | None
    measure_every: int
    kinetic: str
    driver: Options

    def quiet(self) -> "Settings":
        """For a run inside a longer job, which has its own bar and checkpoint."""
        driver = Options(devices=self.driver.devices, block_size=self.driver.block_size)
        return dataclasses.replace(self, driver=driver)


def read_settings(given: Mapping[str, Any], walkers: Ensembles, n_steps: int, n_warmup: Warmup) -> Settings:
    own = WalkOptions.__annotations__.keys() - ChainOptions.__annotations__.keys()
    driver = read_options({name: value for name, value in given.items() if name not in own}, WalkOptions)
    proposal = checks.choice("proposal", given.get("proposal", "uniform"), PROPOSALS)
    steps = _read_steps(given.get("step_size", 1.0), walkers.configuration)
    target_acceptance = given.get("target_acceptance", 0.5)
    check_target(target_acceptance)
    n_steps = checks.count("n_steps", n_steps)

    n_coordinates = walkers.configuration.size
    steps_to_forget = math.sqrt(n_coordinates) if proposal == "langevin" else n_coordinates / 2
    usual_interval = min(math.ceil(steps_to_forget), n_steps)
    measure_every = checks.count("measure_every", given.get("measure_every", usual_interval))
    kinetic = given.get("kinetic", "laplacian")
    return Settings(n_steps, n_warmup, proposal, steps, target_acceptance, measure_every, kinetic, driver)


def _read_steps(given: Any, x: jax.ShapeDtypeStruct) -> Steps:
    step_size = checks.real_array("step_size", given, checks.POSITIVE)
    scales: Any = np.ones(x.shape, default_float())
    if step_size.ndim:
        try:
            each_coordinate = namespace(step_size).broadcast_to(step_size, x.shape)
        except ValueError:
            raise ValueError(
                f"step_size has shape {step_size.shape}; give one number, or one for each coordinate of a "
                f"configuration of shape {x.shape}"
            ) from None
        step_size, scales = split(each_coordinate)
    return Steps(step_size, scales if has_scales(x) else None, np.inf)
