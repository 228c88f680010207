"""The covariance `Σ c_k c_l C(t_k, t_l)` of weighted sums of one benchmark's noise.

Flicker is half an integration of white noise, from the benchmark's first epoch on. Its impulse
response is a mixture of exponentials,

    h_j = Γ(j + ½) / (√π j!) = 1/π ∫ exp(-λ (j + ½)) / √(1 - exp(-λ)) dλ

so a quadrature in ln λ makes it a sum of Gauss-Markov processes. Every component then takes one
pass over the samples.
"""

import math

import numpy as np

from stream_adjust.linalg.jit import as_input, compiled
from stream_adjust.model.ground import ANNUAL, COMPONENTS, FLICKER, WALK, WHITE
from stream_adjust.model.time import YEAR_US
from stream_adjust.noise.sampling import Samples

_DEPENDENT = 1e-11  # of a term's squared length: less than this beyond the earlier terms is none
_NODES, _NODE_STEP = 12, 1.5  # right to 0.5% for lags up to a million epochs


def _flicker_mixture() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Decay rates per epoch; each one's stationary variance; what the missing past takes away."""
    rate = 6.0 * np.exp(-_NODE_STEP * np.arange(_NODES))
    weight = _NODE_STEP / np.pi * rate * np.exp(-rate / 2) / np.sqrt(-np.expm1(-rate))
    weight[-1] /= -np.expm1(-_NODE_STEP / 2)  # The slowest stands for all that are slower still.
    weight[0] += 1 - weight.sum()
    coupling = np.outer(weight, weight) / -np.expm1(-np.add.outer(rate, rate))
    return rate, coupling.sum(axis=1), coupling * np.exp(-np.add.outer(rate, rate))


FLICKER_MIXTURE = _flicker_mixture()


def fit_coefficients(basis: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Each sample's coefficient in the least-squares terms, in the shape of `basis`.

    A term that the samples cannot tell from earlier ones is held at zero.
    """
    coefficients = np.empty(basis.shape)
    _fit(as_input(basis, float), as_input(weight, float), coefficients)
    return coefficients


def unit_covariances(samples: Samples, coefficients: np.ndarray) -> np.ndarray:
    """The covariance of some sums over the samples, under each component at an amplitude of 1.

    `coefficients` has the shape (series, samples, sums), and the result (series, 4, sums, sums).
    """
    series, _, sums = coefficients.shape
    half = np.zeros((series, len(COMPONENTS), sums, sums))
    given = samples.time_us, samples.epochs, samples.step_us, samples.interval_years, coefficients
    time_us, epochs, step_us, interval, columns = (as_input(table, float) for table in given)
    _accumulate(time_us, epochs, step_us, interval, columns, *FLICKER_MIXTURE, half)
    return half + half.mT


@compiled
def _fit(basis: np.ndarray, weight: np.ndarray, coefficients: np.ndarray) -> None:
    size = basis.shape[2]
    lower = np.zeros((size, size))  # the Cholesky factor, with reciprocals on its diagonal
    for s in range(len(basis)):
        for a in range(size):
            for b in range(a + 1):
                product = 0.0
                for p in range(basis.shape[1]):
                    product += weight[s, p] * basis[s, p, a] * basis[s, p, b]
                rest = product
                for c in range(b):
                    rest -= lower[a, c] * lower[b, c]
                if b < a:
                    lower[a, b] = rest * lower[b, b]
                else:
                    lower[a, a] = 1 / math.sqrt(rest) if rest > _DEPENDENT * product else 0.0
        for p in range(basis.shape[1]):
            for a in range(size):
                rest = weight[s, p] * basis[s, p, a]
                for c in range(a):
                    rest -= lower[a, c] * coefficients[s, p, c]
                coefficients[s, p, a] = rest * lower[a, a]
            for a in range(size - 1, -1, -1):
                rest = coefficients[s, p, a]
                for c in range(a + 1, size):
                    rest -= lower[c, a] * coefficients[s, p, c]
                coefficients[s, p, a] = rest * lower[a, a]


@compiled
def _accumulate(
    time_us: np.ndarray,
    epochs: np.ndarray,
    step_us: np.ndarray,
    interval_years: np.ndarray,
    coefficients: np.ndarray,
    rate: np.ndarray,
    variance: np.ndarray,
    past: np.ndarray,
    half: np.ndarray,
) -> None:
    """Add to `half` a matrix that, with its transpose, makes the covariance."""
    sums, nodes = coefficients.shape[2], len(rate)
    mean, across, decay, alive = np.zeros(nodes), np.zeros(nodes), np.zeros(nodes), np.zeros(nodes)
    for s in range(len(coefficients)):
        state, start = np.zeros((sums, nodes)), np.zeros((sums, nodes))
        walked, cosine, sine = np.zeros(sums), np.zeros(sums), np.zeros(sums)
        unit_us, root = interval_years[s] * YEAR_US, math.sqrt(interval_years[s])
        first = last = time_us[s, 0] - (epochs[s, 0] - 1) * step_us[s, 0] / 2
        known_size, known_step, known_gap, within = -1.0, -1.0, -1.0, 0.0
        for n in range(nodes):
            alive[n] = 1.0
        for p in range(coefficients.shape[1]):
            size, step, time = epochs[s, p], step_us[s, p], time_us[s, p]
            if size == 0:
                break
            reach = (size - 1) * step / 2
            gap, last = max(time - reach - last, 0.0), time + reach
            if size != known_size or (size > 1 and step != known_step):
                known_size, known_step, within = size, step, 0.0
                for n in range(nodes):  # The mean of `size` epochs of a Gauss-Markov process.
                    x = rate[n] * step / unit_us
                    if size == 1 or x * size < 1e-3:
                        mean[n], across[n] = 1 - x * (size - 1) / 2, 1 - x * (size - 1)
                        within += variance[n] * (1 - x * (size * size - 1) / (3 * size))
                    else:
                        lost = -math.expm1(-x)
                        mean[n] = -math.expm1(-x * size) / (size * lost)
                        across[n] = math.exp(-x * (size - 1))
                        within += variance[n] * (2 - lost - 2 * (1 - lost) * mean[n]) / size / lost
            if abs(gap - known_gap) > 1e-9 * gap:
                known_gap = gap
                for n in range(nodes):
                    decay[n] = math.exp(-rate[n] * gap / unit_us)
            years = (time - first) / YEAR_US
            own_walk = years - (size * size - 1) / (6 * size) * step / YEAR_US
            along, up = math.cos(2 * math.pi * years), math.sin(2 * math.pi * years)
            for a in range(sums):
                c, flicker = coefficients[s, p, a], 0.0
                for n in range(nodes):
                    flicker += variance[n] * mean[n] * decay[n] * state[a, n]
                    state[a, n] = state[a, n] * decay[n] * across[n] + c * mean[n]
                    start[a, n] += c * mean[n] * alive[n] * decay[n]
                flicker, walk = root * (flicker + c * within / 2), walked[a] + c * own_walk / 2
                for b in range(sums):
                    half[s, WHITE, a, b] += c / (2 * size) * coefficients[s, p, b]
                    half[s, FLICKER, a, b] += flicker * coefficients[s, p, b]
                    half[s, WALK, a, b] += walk * coefficients[s, p, b]
                walked[a] += c * years
                cosine[a] += c * along
                sine[a] += c * up
            for n in range(nodes):
                alive[n] *= decay[n] * across[n]
                if alive[n] < 1e-30:  # Subnormal numbers are slow.
                    alive[n] = 0.0
        for a in range(sums):
            for n in range(nodes):
                taken = 0.0
                for other in range(nodes):
                    taken += past[n, other] * start[a, other]
                for b in range(sums):
                    half[s, FLICKER, a, b] -= root / 2 * taken * start[b, n]
            for b in range(sums):
                half[s, ANNUAL, a, b] = (cosine[a] * cosine[b] + sine[a] * sine[b]) / 4
