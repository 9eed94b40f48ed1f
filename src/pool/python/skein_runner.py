"""Runs the tasks of a Python job for one of Skein's workers. It needs only the standard library.

It speaks the lines of `skein map --persistent` on descriptor 3, so that the job is free to print.
Its first line is a setup (start_python.ts), which it answers once it has imported the job. Any line
may be followed by `attached` bytes: a packed value (skein_values.py) in place of its `input` or
`value`. A request may then have `restored` bytes, which an earlier try sent as a `saves` line.
"""

from __future__ import annotations

import faulthandler
import importlib
import json
import operator
import os
import sys
from collections.abc import Iterable, Mapping
from types import FunctionType, ModuleType
from typing import Any, Callable, NoReturn

from skein_modules import JobFolder
from skein_random import GlobalGenerators, SharedGenerators
from skein_task import Task
from skein_values import PLAIN_TYPES, Packer, to_json, unpack

CHANNEL = 3
# The import gets a seed from here on, and every task a lower one.
IMPORT_SEEDS = 2**31
# The flag of a function that is defined with `async def`.
CO_COROUTINE = 0x80
# A failure's message holds 3,000 letters, and the end of a traceback matters most.
TRACEBACK_LETTERS = 2800
OWN_FOLDER = os.path.dirname(os.path.abspath(__file__))
OWN_PID = os.getpid()


class NotAJob(Exception):
    """The module lacks something that a job needs."""


class Channel:
    def __init__(self) -> None:
        os.set_inheritable(CHANNEL, False)
        os.set_blocking(CHANNEL, True)
        self.reader = os.fdopen(CHANNEL, "rb", closefd=False)
        self.writer = os.fdopen(CHANNEL, "wb", closefd=False)

    def receive(self) -> dict[str, Any]:
        line = self.reader.readline()
        if not line:
            leave(0)
        message: dict[str, Any] = json.loads(line)
        return message

    def receive_packed(self, length: int) -> bytearray:
        packed = bytearray(length)
        if self.reader.readinto(packed) < length:
            leave(0)
        return packed

    def send(self, fields: str, pieces: list[Any] | None = None) -> None:
        """Sends an object with these fields of JSON, after all that the job has printed."""
        # A process that the job has forked must not answer as well.
        if os.getpid() != OWN_PID:
            leave(0)
        flush_output()
        if pieces:
            fields += f',"attached":{sum(map(len, pieces))}'
        try:
            self.writer.write(f"{{{fields}}}\n".encode())
            self.writer.writelines(pieces or ())
            self.writer.flush()
        except OSError:
            leave(0)


def flush_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except (AttributeError, OSError, ValueError):
            # The job has closed or replaced it, or nobody reads it.
            pass


def leave(status: int) -> NoReturn:
    """Ends the process, without waiting for threads that the job has started."""
    flush_output()
    os._exit(status)


def value_fields(value: Any) -> tuple[str, list[Any] | None]:
    """The fields of an answer, and its attachment if JSON is not enough."""
    if type(value) in PLAIN_TYPES:
        return f'"value":{to_json(value)}', None
    packer = Packer(value, "value", is_exact=False)
    if packer.has_tags:
        return '"value":null', packer.pieces()
    return f'"value":{packer.text}', None


def error_fields(error: BaseException, folder: str) -> str:
    """Describes an exception as Python would, without the runner's frames or this host's folder."""
    import traceback

    described = traceback.TracebackException.from_exception(error)
    described.stack[:] = [
        frame for frame in described.stack if os.path.dirname(frame.filename) != OWN_FOLDER
    ]
    text = "".join(described.format()).rstrip().replace(f'File "{folder}{os.sep}', 'File "')
    if len(text) > TRACEBACK_LETTERS:
        text = f"{text[:800]}\n  ...\n{text[800 - TRACEBACK_LETTERS :]}"
    message = str(error)[:TRACEBACK_LETTERS]
    fields = {"error": message, "name": type(error).__name__, "traceback": text}
    if isinstance(error, ModuleNotFoundError) and error.name and "." not in error.name:
        fields.update(lacks=error.name, python=sys.executable)
    return to_json(fields)[1:-1]


def run_of(job: ModuleType) -> Callable[[Any, Task], Any]:
    run: Any = getattr(job, "run", None)
    if not callable(run):
        raise NotAJob(
            'it has no function "run". Define run(input, task), which returns a task\'s value'
        )
    # The usual case needs no `inspect`, which takes long to import.
    code = run.__code__ if type(run) is FunctionType else None
    if code and code.co_argcount in (1, 2) and not code.co_flags & CO_COROUTINE:
        return run if code.co_argcount == 2 else lambda input, _: run(input)
    import inspect

    if inspect.iscoroutinefunction(run):
        raise NotAJob('its "run" must not be async')
    try:
        signature = inspect.signature(run)
    except (TypeError, ValueError):
        # A compiled function may not say what it takes.
        return lambda input, task: run(input, task)
    for count in (2, 1):
        try:
            signature.bind(*range(count))
        except TypeError:
            continue
        return run if count == 2 else lambda input, _: run(input)
    raise NotAJob(f'its "run" must take (input, task), and it takes {signature}')


def describe(job: ModuleType, folder: JobFolder, setup: dict[str, Any]) -> tuple[Any, list[bytes]]:
    """What plan_python.ts needs to know, and the packed items of a list of tasks."""
    on_error = getattr(job, "on_error", "fail")
    if on_error not in ("fail", "skip"):
        raise NotAJob(f'its "on_error" must be "fail" or "skip", not {on_error!r}')
    tasks: Any = getattr(job, "tasks", None) if setup["wantsTasks"] else None
    if callable(tasks):
        tasks = tasks(setup["args"])
    count, items = None, None
    # Iterating over a dict, a data frame or a set would give keys, or no fixed order.
    is_unordered = isinstance(tasks, (Mapping, set, frozenset)) or hasattr(tasks, "columns")
    if isinstance(tasks, Iterable) and not isinstance(tasks, (str, bytes)) and not is_unordered:
        items = [pack_input(item, at) for at, item in enumerate(tasks)]
        count = len(items)
    elif hasattr(tasks, "__index__") and not isinstance(tasks, bool) and tasks >= 0:
        count = operator.index(tasks)
    elif tasks is not None:
        what = repr(tasks) if isinstance(tasks, (int, float)) else f"a {type(tasks).__name__}"
        raise NotAJob(f'its "tasks" must be a whole number or a list, not {what}')
    modules, packages = folder.needs()
    uses_numpy = "numpy" in packages or "numpy" in sys.modules
    description = {
        "count": count,
        "lengths": [len(item) for item in items] if items else None,
        "skipsFailures": on_error == "skip",
        "modules": modules,
        "packages": packages,
        "numpy": importlib.import_module("numpy").__version__ if uses_numpy else None,
    }
    return description, items or []


def pack_input(item: Any, index: int) -> bytes:
    try:
        return b"".join(Packer(item, f"tasks[{index}]", is_exact=True).pieces())
    except TypeError as error:
        raise NotAJob(str(error).replace("C", "c", 1)) from None


def serve(
    channel: Channel,
    job: ModuleType,
    folder: JobFolder,
    generators: GlobalGenerators,
    setup: dict[str, Any],
) -> NoReturn:
    run = run_of(job)
    shared: SharedGenerators | None = SharedGenerators(list(folder.loaded().values()))
    start_folder = os.getcwd()
    numpy = sys.modules.get("numpy")
    channel.send(f'"value":{to_json({"numpy": numpy and numpy.__version__})}')
    while True:
        request = channel.receive()
        packed = channel.receive_packed(request["attached"]) if "attached" in request else None
        saved = channel.receive_packed(request["restored"]) if "restored" in request else None
        task = Task(request, setup, generators, channel.send)
        try:
            # An earlier task may have gone to another folder.
            os.chdir(start_folder)
            if saved:
                task._restore(*unpack(saved))
            fields, pieces = value_fields(run(unpack(packed) if packed else request["input"], task))
        except Exception as error:
            fields, pieces = error_fields(error, folder.folder), None
        if shared:
            fields += f',"warning":{to_json(shared.warning())}'
            shared = None
        channel.send(fields, pieces)
        # The next task must not have to share its memory with this one's value.
        del pieces
        task._end()


def main() -> NoReturn:
    channel = Channel()
    setup = channel.receive()
    for stream in (sys.stdout, sys.stderr):
        # Each line leaves in one piece, so that workers do not split each other's.
        stream.reconfigure(line_buffering=True, write_through=False)  # type: ignore[union-attr]
    crash_file = setup.get("crashFile")
    faulthandler.enable(
        os.open(crash_file, os.O_WRONLY | os.O_CREAT | os.O_TRUNC) if crash_file else 2
    )
    sys.path[:] = [path for path in sys.path if path != OWN_FOLDER]
    sys.argv = [setup["path"], *setup["args"]]
    # A process that `multiprocessing` spawns would import the main script, and so this file.
    sys.modules["skein_runner"] = sys.modules["__main__"]
    sys.modules["__main__"] = ModuleType("__main__")
    generators = GlobalGenerators()
    generators.seed(IMPORT_SEEDS + setup["seed"] % IMPORT_SEEDS)
    folder = JobFolder(setup["path"], setup.get("frozen"))
    try:
        job = folder.import_job()
        if "wantsTasks" not in setup:
            # A host that lacks it says so now, and one that has it gives its version.
            if setup["usesNumpy"]:
                importlib.import_module("numpy")
            serve(channel, job, folder, generators, setup)
        run_of(job)
        description, items = describe(job, folder, setup)
        channel.send(f'"value":{to_json(description)}', items)
    except Exception as error:
        channel.send(error_fields(error, folder.folder))
    leave(0)


if __name__ == "__main__":
    try:
        main()
    except SystemExit as stop:
        if not isinstance(stop.code, (int, type(None))):
            print(stop.code, file=sys.stderr)
        leave(stop.code if isinstance(stop.code, int) else int(stop.code is not None))
