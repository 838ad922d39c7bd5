"""The exact jump process: kernels, random streams and their drivers."""

import importlib.util
import sys


def _import_numba_past_a_namesake() -> None:
    """Keep Numba from taking a user's folder or script named `coverage` for that library."""
    if "numba" in sys.modules or hasattr(sys.modules.get("coverage"), "Coverage"):
        return
    theirs = sys.modules.pop("coverage", None)
    if theirs or importlib.util.find_spec("coverage"):
        sys.modules["coverage"] = None  # type: ignore[assignment]
        try:
            importlib.import_module("numba")
        finally:
            del sys.modules["coverage"]
            sys.modules.update({"coverage": theirs} if theirs else {})


_import_numba_past_a_namesake()
