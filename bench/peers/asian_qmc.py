# The job of examples/asian_sobol.ts with SciPy's Sobol points, on two processes.
import itertools
import multiprocessing
import os

# Each process has one core.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

PATHS, STEPS = 8192, 64


def bridge_matrix() -> np.ndarray:
    """Row k is what the normal number k adds to the path."""
    path = np.zeros((STEPS + 1, STEPS))
    path[STEPS, 0] = 1
    gaps = [(0, STEPS)]
    for number in range(1, STEPS):
        left, right = gaps.pop(0)
        middle = (left + right) // 2
        path[middle] = (path[left] + path[right]) / 2
        path[middle, number] = ((right - left) / 4 / STEPS) ** 0.5
        gaps += [(left, middle), (middle, right)]
    return path[1:].T


BRIDGE = bridge_matrix()
DRIFT = (0.05 - 0.2**2 / 2) * np.arange(1, STEPS + 1) / STEPS


def price(seed: int) -> float:
    normals = ndtri(qmc.Sobol(STEPS, seed=seed).random(PATHS))
    stock = 100 * np.exp(DRIFT + 0.2 * normals @ BRIDGE)
    return np.exp(-0.05) * np.maximum(stock.mean(axis=1) - 100, 0).mean()


if __name__ == "__main__":
    means: list[float] = []
    with multiprocessing.Pool(2) as pool:
        for first in itertools.count(0, 2):
            means += pool.map(price, [first, first + 1])
            error = np.std(means, ddof=1) / len(means) ** 0.5
            if len(means) >= 16 and error < 0.0005:
                break
    print(np.mean(means), error, len(means))
