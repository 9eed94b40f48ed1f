"""Imports a job, and finds the modules of its folder that it needs."""

from __future__ import annotations

import importlib.machinery
import importlib.util
import os
import sys
from collections.abc import Iterator, Sequence
from types import CodeType, ModuleType

PathFinder = importlib.machinery.PathFinder


class FrozenLoader(importlib.machinery.SourceFileLoader):
    """Loads a module under its own path, from the copy that was made when the job started."""

    def __init__(self, name: str, path: str, copy: str) -> None:
        super().__init__(name, path)
        self.copy = copy

    def get_code(self, fullname: str | None) -> CodeType:
        source = self.get_data(self.copy)
        try:
            is_edited = self.get_data(self.path) != source
        except OSError:
            is_edited = True
        # Tracebacks and Numba's cache read the file that the code names, so it must be the source.
        return compile(source, self.copy if is_edited else self.path, "exec", dont_inherit=True)


class JobFolder:
    """The folder of the job's file. It is also a finder for `sys.meta_path`."""

    def __init__(self, path: str, frozen: str | None) -> None:
        self.folder, self.file = os.path.split(path)
        self.frozen = frozen or self.folder

    def import_job(self) -> ModuleType:
        sys.path.insert(0, self.folder)
        sys.meta_path.insert(sys.meta_path.index(PathFinder), self)
        name = os.path.splitext(self.file)[0]
        # A job named random.py must not take the place of Python's own module.
        if name in sys.modules or "." in name:
            name = "skein_job"
        path = os.path.join(self.folder, self.file)
        loader = FrozenLoader(name, path, os.path.join(self.frozen, self.file))
        spec = importlib.util.spec_from_file_location(name, path, loader=loader)
        assert spec is not None
        job = sys.modules[name] = importlib.util.module_from_spec(spec)
        exec(loader.get_code(name), vars(job))
        return job

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        spec = PathFinder.find_spec(name, path, target)
        own = self.relative(spec.origin) if spec else None
        if spec and spec.origin and own and own.endswith(".py"):
            copy = os.path.join(self.frozen, own)
            if os.path.exists(copy):
                spec.loader = FrozenLoader(name, spec.origin, copy)
        return spec

    def relative(self, path: object) -> str | None:
        """The path from this folder, unless it lies elsewhere or is of an installed package."""
        if not isinstance(path, str) or not os.path.isabs(path):
            return None
        path = os.path.normpath(path)
        top = os.path.join(self.folder, "")
        installed = [os.path.join(prefix, "") for prefix in (sys.prefix, sys.base_prefix)]
        if not path.startswith(top) or "site-packages" in path[len(top) :]:
            return None
        if any(path.startswith(prefix) and not top.startswith(prefix) for prefix in installed):
            return None
        return path[len(top) :].replace(os.sep, "/")

    def loaded(self) -> dict[str, ModuleType]:
        """The folder's modules that have been imported, by their paths from it."""
        runner = os.path.dirname(os.path.abspath(__file__))
        found = {}
        for module in list(sys.modules.values()):
            path = getattr(module, "__dict__", {}).get("__file__")
            own = self.relative(path)
            if own and os.path.dirname(str(path)) != runner:
                found[own] = module
        return found

    def needs(self) -> tuple[list[str], list[str]]:
        """The folder's modules that the job may import, itself first, and the other packages.

        Import statements are read as well, since one inside a function has not run yet.
        """
        waiting = [self.file, *self.loaded()]
        modules: set[str] = set()
        packages: set[str] = set()
        seen: set[str] = set()
        while waiting:
            path = waiting.pop()
            if path in modules or not os.path.isfile(os.path.join(self.folder, path)):
                continue
            modules.add(path)
            for name in set(self.imports_of(path)) - seen:
                seen.add(name)
                spec = find_quietly(name)
                files = list(self.files_of(spec)) if spec else []
                waiting += files
                if spec and not files:
                    packages.add(name)
        return [self.file, *sorted(modules - {self.file})], sorted(packages)

    def files_of(self, spec: importlib.machinery.ModuleSpec) -> Iterator[str]:
        """A module of this folder, or all the modules of one of its packages."""
        paths = [spec.origin]
        for package in spec.submodule_search_locations or []:
            if self.relative(package):
                for parent, _, names in os.walk(package):
                    paths += [os.path.join(parent, name) for name in names if name.endswith(".py")]
        return filter(None, map(self.relative, paths))

    def imports_of(self, path: str) -> Iterator[str]:
        """The top-level names in a module's import statements, and in `import_module("name")`."""
        import ast

        try:
            with open(os.path.join(self.folder, path), "rb") as file:
                tree = ast.parse(file.read())
        except (SyntaxError, ValueError):
            # It is compiled, or else the error comes when it is imported.
            return
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and node.level == 0:
                yield node.module.split(".")[0]
            elif isinstance(node, ast.Call) and node.args:
                called = getattr(node.func, "attr", getattr(node.func, "id", None))
                name = getattr(node.args[0], "value", None)
                if called in ("import_module", "__import__") and isinstance(name, str):
                    yield name.split(".")[0]


def find_quietly(name: str) -> importlib.machinery.ModuleSpec | None:
    try:
        return importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return None
