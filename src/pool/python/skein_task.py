"""What a job's `run` is given beside its input."""

from __future__ import annotations

import os
import signal
import threading
import time
from typing import Any, Callable

from skein_random import GlobalGenerators
from skein_values import Packer

# A task that is done sooner than this never tells its worker that it saves checkpoints.
FIRST_NOTICE_SECONDS = 0.02


class Task:
    """One try of a task.

    index: its position in the job, from 0. In a study, its row's.
    repeat: in a study, which of its row's repeats it is, from 0. Otherwise 0.
    seed: a number from 1 to 2**31 - 2, which no other task of the job has.
    args: the arguments after the job's name.
    restored: the state that an earlier try gave to `checkpoint`, or None.
    """

    def __init__(
        self,
        request: dict[str, Any],
        setup: dict[str, Any],
        generators: GlobalGenerators,
        send: Callable[..., None],
    ) -> None:
        self.index: int = request["index"]
        self.repeat: int = request.get("repeat", 0)
        self.seed: int = request["seed"]
        self.args: list[str] = list(setup["args"])
        self.restored: Any = None
        self._setup = setup
        self._send = send
        self._rng: Any = None
        self._saved_at = time.monotonic()
        self._due_at = self._saved_at + FIRST_NOTICE_SECONDS
        self._is_announced = False
        self._is_leaving = False
        self._former_handler: Any = None
        self._generators = generators
        generators.seed(self.seed)

    @property
    def rng(self) -> Any:
        """A NumPy Generator that depends only on the job's seed, `index` and `repeat`."""
        if self._rng is None:
            from numpy.random import PCG64, Generator, SeedSequence

            row = 0 if self._setup.get("commonRandom") else self.index
            sequence = SeedSequence(self._setup["seed"], spawn_key=(row, self.repeat))
            self._rng = Generator(PCG64(sequence))
        return self._rng

    def checkpoint(self, state: Any) -> None:
        """Offers the task's state, with the positions of its random numbers.

        It is saved only once the checkpoint interval has passed, or the host is leaving, so it may
        be called often.
        """
        now = time.monotonic()
        if now < self._due_at:
            return
        interval = self._setup["checkpointIntervalMs"] / 1000
        if not self._is_announced:
            self._announce()
        is_last = self._is_leaving
        if is_last or now >= self._saved_at + interval:
            self._save(state)
            self._saved_at = now
        if is_last:
            self._end()
        # SIGTERM may come between any two of these lines.
        self._due_at = self._saved_at + interval
        if self._is_leaving:
            self._due_at = 0.0

    def _announce(self) -> None:
        """From now on, SIGTERM asks for one more checkpoint."""

        def leave(*_: object) -> None:
            self._is_leaving = True
            self._due_at = 0.0

        self._is_announced = True
        if threading.current_thread() is threading.main_thread():
            self._former_handler = signal.signal(signal.SIGTERM, leave) or signal.SIG_DFL
        self._send('"saves":true')

    def _save(self, state: Any) -> None:
        positions = {
            **self._generators.positions(),
            "rng": self._rng and self._rng.bit_generator.state,
            "spawned": self._rng and self._rng.bit_generator._seed_seq.n_children_spawned,
        }
        try:
            packer = Packer((state, positions), "", is_exact=True)
        except TypeError as error:
            raise TypeError(str(error).replace("send [0]", "save state", 1)) from None
        self._send('"saves":true', packer.pieces())

    def _restore(self, state: Any, positions: dict[str, Any]) -> None:
        self.restored = state
        self._generators.restore(positions)
        if positions["rng"]:
            self.rng.bit_generator.state = positions["rng"]
            self.rng.bit_generator._seed_seq.spawn(positions["spawned"])

    def _end(self) -> None:
        """Call once the try has been answered. A SIGTERM that was put off now ends the process."""
        self._due_at = float("inf")
        if self._former_handler is not None:
            signal.signal(signal.SIGTERM, self._former_handler)
        if self._is_leaving:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            os.kill(os.getpid(), signal.SIGTERM)
