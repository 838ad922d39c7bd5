"""Public names that import their module on first use, so that start-up stays quick."""

import ast
import functools
import importlib
import sys
from collections.abc import Callable
from typing import Any


def lazy_names(package: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Return a package's `__getattr__` and `__dir__`, for its imports under `if TYPE_CHECKING`.

    Those are read from its source, so that type checkers and users see the same names.
    """

    def find(name: str) -> Any:
        if (home := _homes(package).get(name)) is None:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        try:
            if home == package:
                return importlib.import_module(f"{package}.{name}")
            return getattr(importlib.import_module(home), name)
        except AttributeError as error:
            # Python would take this to mean that there is no such name, and drop the cause.
            raise ImportError(f"{package}.{name} could not be imported: {error}") from error

    def listed() -> list[str]:
        names = {*vars(sys.modules[package]), *_homes(package)}
        return sorted(names - {"TYPE_CHECKING", "lazy_names"})

    return find, listed


@functools.cache
def _homes(package: str) -> dict[str, str]:
    spec: Any = sys.modules[package].__spec__
    return {
        alias.name: line.module
        for block in ast.parse(spec.loader.get_source(package)).body
        if isinstance(block, ast.If)
        for line in block.body
        if isinstance(line, ast.ImportFrom) and line.module
        for alias in line.names
    }
