"""Checks results in floating point, with margins that neither rounding nor chance can cross."""

import jax
import numpy as np

from jaxmc import mcmc, rng, vmc
from jaxmc.selfcheck.finding import Finding
from jaxmc.stats import Estimate

_K = 1.25
_N_WALKERS = 2**18
# A normal deviate exceeds it twice in a billion times.
_MOST_ERRORS = 6
_LARGEST_RELATIVE_ERROR = 3e-3
_N_COORDINATES = 64
# Products in float32 are off by about 1e-7, in TF32 by 1e-4 and in bfloat16 by 1e-3.
_MOST_ROUNDING = 1e-5


def check_variational() -> Finding:
    """With the trial function x exp(-kx), the linear well has the energy k^2 + 3 / 2k."""
    well = vmc.system("linear-well")
    run = vmc.run(rng.key(0), well.hamiltonian, well.log_psi, {"k": _K}, np.ones(_N_WALKERS))
    energy = _K**2 + 1.5 / _K
    slope = 2 * _K - 1.5 / _K**2
    passed = _agrees(run.energy, energy) and _agrees(run.gradient["k"], slope)
    return Finding(passed, f"E {run.energy}, exactly {energy:g}; dE/dk {run.gradient['k']}, exactly {slope:g}")


def _agrees(estimate: Estimate, exact: float) -> bool:
    error = float(estimate.error)
    return error <= _LARGEST_RELATIVE_ERROR * exact and abs(float(estimate.value) - exact) <= _MOST_ERRORS * error


def check_precision() -> Finding:
    """A chain's last log-density holds a user's matrix product, as the device computed it within a job."""
    distances = abs(np.subtract.outer(range(_N_COORDINATES), range(_N_COORDINATES)))
    matrix = np.linalg.inv(0.99**distances).astype(np.float32)

    def log_density(x: jax.Array) -> jax.Array:
        return -(x @ matrix.astype(x.dtype) @ x) / 2

    start = np.random.default_rng(0).normal(size=(256, _N_COORDINATES))
    state = mcmc.run(rng.key(0), mcmc.random_walk(log_density, 0.01), start, n_steps=8, n_warmup=0).state
    x = np.asarray(state.position, np.float64)
    terms = -x[:, :, None] * matrix * x[:, None, :] / 2
    slips = abs(np.asarray(state.log_density, np.float64) - terms.sum((1, 2)))
    rounding = float(np.max(slips / abs(terms).sum((1, 2))))
    detail = f"x @ A @ x is {rounding:.0e} from float64, and may be {_MOST_ROUNDING:.0e}"
    return Finding(rounding <= _MOST_ROUNDING, detail)
