"""An epidemic by the Reed-Frost model: how many people does an outbreak reach?

skein pool --grid r0=1.2,1.5,2,3 --grid people=1000 --repeat 2000 examples/outbreak.py
"""

from typing import Any

import numpy as np

FIRST_CASES = 5


def run(input: dict[str, Any], task: Any) -> dict[str, float]:
    people = input["people"]
    susceptible, infected = people - FIRST_CASES, FIRST_CASES
    cases = []
    while infected > 0:
        cases.append(infected)
        risk = -np.expm1(-input["r0"] * infected / people)
        infected = task.rng.binomial(susceptible, risk)
        susceptible -= infected
    return {"share": np.sum(cases) / people, "peak": np.max(cases)}
