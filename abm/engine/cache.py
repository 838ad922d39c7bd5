"""Machine code on disk. Whatever is wrong with the disk or a file costs only a compilation.

The folder is named by a hash of the engine's source, the compiler and the processor, so neither
an upgrade nor another kind of node finds code that is not its own. It lies outside the package,
which may be read-only.
"""

import contextlib
import functools
import hashlib
import os
import sys
import uuid
from pathlib import Path

import llvmlite
import numba
from llvmlite import binding

_SEAL = 32  # bytes of SHA-256 before the code, so that a damaged file is never run
_SOURCES = ("channels/**/*.py", "engine/**/*.py", "scenario/functions.py", "scenario/switches.py")


def processor() -> tuple[str, str]:
    """Return this processor's name and features, as LLVM writes them."""
    return binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()


def _writable(folder: Path) -> bool:
    # Not `tempfile`, which on Windows tries one name after another in a read-only folder.
    probe = folder / uuid.uuid4().hex
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe.touch()
        probe.unlink()
    except OSError:
        return False
    return True


@functools.cache
def root() -> Path:
    """Return the first writable folder of FADEOUT_CACHE and the user's cache, or else the first."""
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    named = filter(None, (os.environ.get("FADEOUT_CACHE"), os.path.join(user, "fadeout")))
    folders = [Path(name).absolute() for name in named]
    return next(filter(_writable, folders), folders[0])


@functools.cache
def folder() -> Path:
    """Return the folder for the code of this very source, on this kind of machine."""
    versions = numba.__version__, llvmlite.__version__, sys.implementation.cache_tag
    digest = hashlib.sha256(repr((versions, binding.get_process_triple(), processor())).encode())
    for pattern in _SOURCES:
        for path in sorted(Path(__file__).parents[1].glob(pattern)):
            digest.update(path.read_bytes())
    return root() / digest.hexdigest()[:16]


def _path(name: str, key: object) -> Path:
    return folder() / f"{name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}"


def _seal(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


def read(name: str, key: object) -> bytes | None:
    """Return the code that was stored for a name and a key, if it is whole."""
    path = _path(name, key)
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    return stored[_SEAL:] if stored[:_SEAL] == _seal(path, stored[_SEAL:]) else None


def write(name: str, key: object, code: bytes) -> None:
    """Store code, if there is room and leave to."""
    path = _path(name, key)
    draft = path.with_name(uuid.uuid4().hex)
    with contextlib.suppress(OSError):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(_seal(path, code) + code)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
