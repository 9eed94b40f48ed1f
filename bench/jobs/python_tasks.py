"""python_tasks.py KIND COUNT: `empty` tasks, ones that `compute` for 20 ms, or `arrays` of 10 MB.

Skein runs it as a job. As a script, it runs the same tasks through multiprocessing.
"""

import hashlib
import importlib
import json
import os
import sys
import time
from typing import Any

kind, tasks = sys.argv[1], int(sys.argv[2])
# A fixed amount of work, so that whatever else takes the cores shows. `calibrate` finds it.
turns = int(os.environ.get("TURNS_IN_20_MS", "0"))
numpy = importlib.import_module("numpy") if kind == "arrays" else None


def compute(count: int) -> int:
    # A loop in Python would not do: its speed differs by a sixth with the layout of the process.
    return hashlib.pbkdf2_hmac("sha256", b"", b"", count)[0]


def run(input: int) -> Any:
    if numpy:
        return numpy.full(1_250_000, float(input))
    return compute(turns) if kind == "compute" else input


def calibrate() -> None:
    start = time.perf_counter()
    compute(2_000_000)
    print(json.dumps({"turns": round(2_000_000 * 0.02 / (time.perf_counter() - start))}))


if __name__ == "__main__":
    if kind == "calibrate":
        calibrate()
    else:
        import multiprocessing

        with multiprocessing.get_context("fork").Pool(2) as pool:
            assert sum(1 for _ in pool.imap(run, range(tasks))) == tasks
