"""One task of a minute, in 600 steps, which says where it is."""

import time
from typing import Any

tasks = 1


def run(input: int, task: Any) -> int:
    step: int = task.restored or 0
    while step < 600:
        time.sleep(0.1)
        step += 1
        print("step", step)
        task.checkpoint(step)
    return step
