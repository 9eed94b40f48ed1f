# The job of jobs/asian.ts, as one would write it with NumPy.
import multiprocessing

import numpy as np

TASKS, PATHS, STEPS = 400, 5000, 64


def price(seed):
    generator = np.random.default_rng(seed)
    drift, spread = (0.05 - 0.2**2 / 2) / STEPS, 0.2 / STEPS**0.5
    # One expression, so that NumPy reuses its temporary arrays.
    stock = 100 * np.exp(
        (drift + spread * generator.standard_normal((PATHS, STEPS))).cumsum(axis=1)
    )
    return np.exp(-0.05) * np.maximum(stock.mean(axis=1) - 100, 0).mean()


if __name__ == "__main__":
    with multiprocessing.Pool(2) as pool:
        print(sum(pool.map(price, range(TASKS))) / TASKS)
