# Empty tasks a second through mpi4py.futures, with its default of one task in a message.
import json
import time

from mpi4py.futures import MPICommExecutor

with MPICommExecutor() as pool:
    if pool is not None:
        list(pool.map(abs, range(500)))
        start = time.perf_counter()
        count = len(list(pool.map(abs, range(5000))))
        print(json.dumps({"tasks": count / (time.perf_counter() - start)}))
