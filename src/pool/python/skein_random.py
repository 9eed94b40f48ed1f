"""The generators that code draws from without naming one: those of random, NumPy and Numba.

They are seeded before the job is imported and before each task, so that such code gives the same
answer on any worker. A library that is imported later is seeded as soon as it has loaded.
"""

from __future__ import annotations

import importlib
import importlib.machinery
import random
import sys
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any

NUMPY = "numpy.random"
# Numba's public way to seed is a compiled function, and compiling one takes most of a second.
NUMBA = "numba._helperlib"
# How deep, and through how many items of a list or a dict, a job's own generators are looked for.
SEARCH_DEPTH = 3
SEARCH_ITEMS = 1000


def numba_states(helper: Any) -> list[int]:
    return [helper.rnd_get_np_state_ptr(), helper.rnd_get_py_state_ptr()]


class GlobalGenerators:
    """It is also a finder for `sys.meta_path`, in order to see the libraries load."""

    def __init__(self) -> None:
        self.last_seed = 0
        sys.meta_path.insert(0, self)

    def seed(self, seed: int) -> None:
        self.last_seed = seed
        random.seed(seed)
        for name in (NUMPY, NUMBA):
            if name in sys.modules:
                self.seed_library(name, sys.modules[name])

    def seed_library(self, name: str, library: Any) -> None:
        if name == NUMPY:
            library.seed(self.last_seed)
            return
        # With the same seed, each would repeat the numbers of NumPy's own generator.
        for place, state in enumerate(numba_states(library), 1):
            library.rnd_seed(state, (self.last_seed + place * 0x9E3779B9) % 2**32)

    def positions(self) -> dict[str, Any]:
        numpy, numba = sys.modules.get(NUMPY), sys.modules.get(NUMBA)
        return {
            "random": random.getstate(),
            "legacy": numpy and numpy.get_state(),
            "numba": numba and [numba.rnd_get_state(state) for state in numba_states(numba)],
        }

    def restore(self, positions: dict[str, Any]) -> None:
        if positions["legacy"]:
            importlib.import_module(NUMPY).set_state(positions["legacy"])
        if positions["numba"]:
            numba = importlib.import_module(NUMBA)
            for state, position in zip(numba_states(numba), positions["numba"]):
                numba.rnd_set_state(state, position)
        random.setstate(positions["random"])

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        if name not in (NUMPY, NUMBA):
            return None
        spec = importlib.machinery.PathFinder.find_spec(name, path, target)
        loader: Any = spec and spec.loader
        if loader is not None:
            load = loader.exec_module

            def load_and_seed(library: ModuleType) -> None:
                load(library)
                self.seed_library(name, library)

            loader.exec_module = load_and_seed
        return spec


class SharedGenerators:
    """Finds a generator that the job makes as it is imported, and that its tasks then draw from."""

    def __init__(self, modules: list[ModuleType]) -> None:
        self.own = {module.__name__ for module in modules}
        self.found = [
            (name, generator, position_of(generator))
            for module in modules
            for name, generator in self.search("", vars(module), SEARCH_DEPTH)
        ]

    def search(self, place: str, value: Any, depth: int) -> Iterator[tuple[str, Any]]:
        if position_of(value) is not None:
            yield place, value
        if depth == 0:
            return
        if type(value) in (list, tuple):
            value = dict(enumerate(value[:SEARCH_ITEMS]))
        elif type(value).__module__ in self.own:
            value = getattr(value, "__dict__", None)
        if type(value) is dict:
            for (key, item), _ in zip(value.items(), range(SEARCH_ITEMS)):
                yield from self.search(f"{place}.{key}".lstrip("."), item, depth - 1)

    def warning(self) -> str | None:
        for name, generator, position in self.found:
            if position_of(generator) != position:
                return (
                    f'tasks draw from "{name}", of which each worker has a copy. Unless each task '
                    "seeds it, their numbers repeat and depend on who ran what. Use task.rng"
                )
        return None


def position_of(value: Any) -> str | None:
    """Where a generator stands, as text. None for any other value."""
    kind = type(value)
    if kind is random.Random:
        return repr(value.getstate())
    if not str(kind.__module__).startswith(NUMPY):
        return None
    if kind.__name__ == "Generator":
        return repr(value.bit_generator.state)
    return repr(value.get_state()[1:3]) if kind.__name__ == "RandomState" else None
