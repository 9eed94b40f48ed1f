# Nanoseconds for each number that NumPy's default generator writes into an array.
import json
import time

import numpy as np

generator, array = np.random.default_rng(0), np.empty(16384)


def nanoseconds(fill):
    start, rounds = time.perf_counter(), 0
    while time.perf_counter() - start < 0.4:
        fill(out=array)
        rounds += 1
    return 1e9 * (time.perf_counter() - start) / (rounds * array.size)


print(
    json.dumps(
        {"uniform": nanoseconds(generator.random), "normal": nanoseconds(generator.standard_normal)}
    )
)
