"""What the results of all models share."""

from typing import Any

import jax
import numpy as np

from jaxmc._core.points import Points, side_by_side
from jaxmc._core.tables import if_few, with_last_missing
from jaxmc._core.tree import PyTree
from jaxmc.engine.chains.driver import Chains
from jaxmc.engine.chains.posterior import SampledResult
from jaxmc.engine.chains.result import Readout
from jaxmc.stats.estimate import Estimate
from jaxmc.thermal.blueprint import in_reported_order
from jaxmc.thermal.interactions import Point
from jaxmc.thermal.launch import Launch
from jaxmc.thermal.thermodynamics import conclude
from jaxmc.thermal.verdict import Circumstances


class ThermalResult(SampledResult):
    """A subclass is a `struct` with these fields."""

    estimates: dict[str, Any]
    samples: dict[str, Any] | None
    temperature: Any
    coupling: Any
    field: Any
    swap_rates: Estimate | None
    gradient: dict[str, Estimate] | None
    n_sweeps: Any
    n_sites: int
    _readout: Readout | None

    @property
    def n_steps(self) -> Any:
        """`n_sweeps`, under the name that every chain result has."""
        return self.n_sweeps

    def _rows(self) -> PyTree:
        rows: dict[str, Any] = {"temperature": self.temperature}
        if np.any(np.asarray(self.coupling) != 1):
            rows["coupling"] = self.coupling
        if np.any(np.asarray(self.field) != 0):
            rows["field"] = self.field
        return rows | in_reported_order(self.estimates) | {"swap_rates": self.swap_rates}

    def _series(self) -> dict[str, PyTree]:
        return {"observed": self.samples}

    def _labels(self) -> dict[str, Any]:
        return {"temperature": self.temperature, "coupling": self.coupling, "field": self.field}

    def _points(self) -> Points:
        shape = np.shape(self.temperature)
        slopes = {name: each for name, each in (self.gradient or {}).items() if if_few(each.value, shape) is not None}
        others = {"swap_rate": with_last_missing(self.swap_rates), "gradient": slopes}
        return Points(shape, side_by_side(self._labels(), in_reported_order(self.estimates), others))


def shared_fields(launch: Launch, parameters: Point, circumstances: Circumstances, chains: Chains) -> dict[str, Any]:
    """Those of a result that do not depend on how the model stores its lattices. Outside `jit` it warns of flags."""
    blueprint = launch.job.blueprint
    tolerance = launch.whole_options.tolerance
    estimates, swap_rates, readout = conclude(blueprint, parameters, circumstances, chains.summary, tolerance)
    return {
        "estimates": estimates,
        **jax.device_put(parameters)._asdict(),
        "swap_rates": swap_rates,
        "n_warmup": chains.n_warmup,
        "n_sweeps": chains.n_steps,
        "n_sites": blueprint.n_sites,
        "_readout": readout,
    }
