"""What reports and sweeps do alike in a folder, so that neither loses the other's files.

Whatever is in the way of a new result moves to `earlier/1`, `earlier/2` and so on.
"""

import hashlib
import itertools
import json
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from abm.errors import ScenarioError

INDEX = ".fadeout-report.json"  # the files of the last report, with their hashes
EARLIER = "earlier"
_IN_USE = (32, 33)  # Windows' codes for a file that another program has open


def read_index(folder: Path) -> dict[str, Any]:
    """Return the last report's index, whose `files` is empty if there is none to read."""
    try:
        index = json.loads((folder / INDEX).read_bytes())
        return index | {"files": dict(index["files"])}
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return {"files": {}}


def file_hash(path: Path) -> str:
    """Return a file's SHA-256."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def in_the_way(folder: Path, new: Iterable[str] = ()) -> list[Path]:
    """Return the last report's files, and any with a name in `new`, in either case of letters."""
    names = {name.casefold() for name in (*read_index(folder)["files"], *new)}
    return sorted(path for path in folder.iterdir() if path.name.casefold() in names)


def unused(folder: Path, stem: str = "") -> Path:
    """Make and return the first of `STEM1`, `STEM2` and so on that `folder` does not hold."""
    folder.mkdir(exist_ok=True)
    for number in itertools.count(1):
        with suppress(FileExistsError):
            (folder / f"{stem}{number}").mkdir()
            break
    return folder / f"{stem}{number}"


def move_all(moves: Mapping[Path, Path]) -> None:
    """Move each file to its new place, or put them all back."""
    with ExitStack() as undo:
        for old, new in moves.items():
            undo.callback(_put_back, new, old)
            old.replace(new)
        undo.pop_all()


def _put_back(new: Path, old: Path) -> None:
    if not os.path.lexists(old):
        with suppress(OSError):
            new.replace(old)


@contextmanager
def set_aside(folder: Path, paths: list[Path]) -> Iterator[Path | None]:
    """Move `paths` to a new folder in `earlier`, and give it. They return if the block fails."""
    if not paths:
        yield None
        return
    earlier = unused(folder / EARLIER)
    moves = {path: earlier / path.name for path in paths}
    try:
        move_all(moves)
        yield earlier
    except BaseException:
        for old, new in moves.items():
            _put_back(new, old)
        with suppress(OSError):
            earlier.rmdir()
            earlier.parent.rmdir()
        raise


@contextmanager
def scratch(folder: Path) -> Iterator[Path]:
    """Give a hidden folder inside `folder`, and remove it afterwards.

    Not `tempfile`, which on Windows takes a denied permission for a name in use, and tries on.
    """
    path = folder / f".writing-{uuid.uuid4().hex[:12]}"
    path.mkdir()
    try:
        yield path
    finally:
        shutil.rmtree(path, ignore_errors=True)


@contextmanager
def one_at_a_time(folder: Path) -> Iterator[None]:
    """Wait while another process moves files in `folder`, where the system can lock a folder."""
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            import fcntl

            handle = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, handle)
            fcntl.flock(handle, fcntl.LOCK_EX)
        yield


def in_use(error: OSError) -> str:
    """Say which file another program has open, if that is the cause of `error`."""
    if getattr(error, "winerror", None) not in _IN_USE:
        return ""
    return f"{error.filename} is open in another program. Close it, and try again."


def require_movable(folder: Path, new: Iterable[str] = ()) -> None:
    """Refuse, before any work, a folder whose files could not make way for `new` ones."""
    if os.path.lexists(folder / EARLIER) and not (folder / EARLIER).is_dir():
        raise ScenarioError(
            f"{folder / EARLIER}: earlier results go in a folder of this name. Rename the file."
        )
    for path in in_the_way(folder, new) if folder.is_dir() else ():
        try:
            path.rename(path)  # does nothing, but Windows refuses it for an open file
        except OSError as error:
            if message := in_use(error):
                raise ScenarioError(message) from None
