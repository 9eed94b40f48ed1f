# The job of jobs/epidemic.ts with Numba, on two threads.
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

TASKS, OUTBREAKS, PEOPLE = 400, 20, 10_000


@numba.njit(fastmath=True, cache=True, nogil=True)
def duration(generator: np.random.Generator) -> float:
    days = 0.0
    for _ in range(OUTBREAKS):
        susceptible, infectious = PEOPLE - 5, 5
        while infectious > 0:
            infections = 0.3 * infectious * susceptible / PEOPLE
            events = infections + 0.15 * infectious
            days += generator.standard_exponential() / events
            if generator.random() * events < infections:
                susceptible -= 1
                infectious += 1
            else:
                infectious -= 1
    return days / OUTBREAKS


with ThreadPoolExecutor(2) as pool:
    print(sum(pool.map(duration, map(np.random.default_rng, range(TASKS)))) / TASKS)
