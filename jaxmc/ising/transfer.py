"""The transfer-matrix algebra behind the exact ring and the exact finite square lattice."""

import math

import numpy as np

_CRITICAL_K = math.asinh(1) / 2
_CIRCLE_POINTS = 16


def ring_mean_and_variance(transfer: np.ndarray, term: np.ndarray, n_sites: int) -> tuple[float, float]:
    """Per site, of the sum of `term` over a ring's bonds. Both matrices are indexed by a bond's two spins."""
    total, _ = _ring_moments(transfer, term, n_sites)
    mean = total / n_sites
    _, variance = _ring_moments(transfer, term - mean, n_sites)
    return mean, variance / n_sites


def _ring_moments(transfer: np.ndarray, term: np.ndarray, n_sites: int) -> tuple[float, float]:
    """The first two. The blocks are a Taylor series in a source for `term`, and so are those of their power."""
    zero = np.zeros_like(transfer)
    linear = transfer * term
    quadratic = transfer * term**2 / 2
    blocks = np.block([[transfer, linear, quadratic], [zero, transfer, linear], [zero, zero, transfer]])
    series = np.hsplit(_scaled_power(blocks, n_sites)[:2], 3)
    zeroth, first, second = map(np.trace, series)
    return first / zeroth, 2 * second / zeroth


def _scaled_power(matrix: np.ndarray, exponent: int) -> np.ndarray:
    """A multiple of the power, which cannot overflow."""
    power = matrix
    for digit in f"{exponent:b}"[1:]:
        power = power @ power
        if digit == "1":
            power = power @ matrix
        power /= power[:2, :2].max()
    return power


def kaufman_derivatives(shape: tuple[int, ...], k: float) -> tuple[float, float]:
    """The first two derivatives of ln Z / N by K = J / T."""
    # ln Z is analytic, and its zeros come within about 1 / L of the critical point alone, so a circle in the
    # complex plane gives its derivatives with none of the cancellation of a finite difference.
    clear_of_zeros = max(abs(k - _CRITICAL_K) / 8, 0.02 / max(shape))
    radius = min(k / 8, 0.05, clear_of_zeros)
    turns = np.exp(2j * np.pi * (np.arange(_CIRCLE_POINTS) + 0.5) / _CIRCLE_POINTS)
    log_z = _kaufman_log_z(shape, k + radius * turns)

    def derivative(order: int) -> float:
        coefficient = (log_z - log_z.mean()) @ turns**-order / _CIRCLE_POINTS / radius**order
        return math.factorial(order) * coefficient.real / math.prod(shape)

    return derivative(1), derivative(2)


def kaufman_log_z(shape: tuple[int, ...], k: float) -> float:
    return float(_kaufman_log_z(shape, np.array([k], complex))[0].real) - math.log(2)


def _kaufman_log_z(shape: tuple[int, ...], k: np.ndarray) -> np.ndarray:
    """ln 2Z, for complex K. Z sums four products, of cosh or sinh over odd or even modes."""
    m, n = shape
    wave_numbers = np.pi * np.arange(2 * n) / n
    common = np.cosh(2 * k) / np.tanh(2 * k)
    cosh_gammas = common[:, None] - np.cos(wave_numbers)
    gammas = np.arccosh(cosh_gammas)
    gammas[:, 0] = 2 * k + np.log(np.tanh(k))  # It changes sign at the critical point.
    signs = np.where(gammas.real < 0, -1, 1)
    half = m * signs * gammas / 2
    with np.errstate(divide="ignore"):
        log_cosh = half + np.log(1 + np.exp(-2 * half))
        log_sinh = half + np.log(signs * (1 - np.exp(-2 * half)))
    log_products = np.stack([factors[:, parity::2].sum(1) for factors in (log_cosh, log_sinh) for parity in (0, 1)])
    log_products += m * n / 2 * np.log(2 * np.sinh(2 * k))
    largest = log_products[1]
    return largest + np.log(np.exp(log_products - largest).sum(0))
