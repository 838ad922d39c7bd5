"""A sweep's folder: its manifest, its lock, and chunks that are whole or absent."""

import hashlib
import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from abm import version
from abm.errors import ScenarioError, at
from experiments import folders
from experiments.sweeps.manifest import Manifest

MANIFEST = "manifest.json"
SCENARIO = "scenario.toml"
SUMMARY = "summary.csv"
POINTS = "points"
FAILURE = "failure.txt"
LOCK = ".lock"
CHUNK_NAME = re.compile(r"(theory|runs-(\d+)-(\d+))\.([0-9a-f]{16})\.parquet")


@dataclass(frozen=True)
class Chunk:
    """A piece of work at one point: some of its replicates or, with none, its theory."""

    point: int
    replicates: range = range(0)

    @property
    def label(self) -> str:
        """The start of its file's name."""
        return f"runs-{self.replicates[0]}-{self.replicates[-1]}" if self.replicates else "theory"


@dataclass
class Held:
    """What a folder holds for one point. `chunks` are in order, with their files' bytes."""

    chunks: dict[Chunk, bytes] = field(default_factory=dict)
    damaged: list[Path] = field(default_factory=list)
    failure: str = ""


def encode(columns: Mapping[str, Any]) -> bytes:
    """Return a chunk's columns as a Parquet file."""
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table(dict(columns)), sink, use_dictionary=False, store_schema=False)
    return bytes(sink.getvalue())


def decode(content: bytes) -> dict[str, np.ndarray]:
    """Return the columns of a chunk."""
    table = pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False)
    return {name: table[name].to_numpy() for name in table.column_names}


@contextmanager
def replacing(path: Path, flush: bool = True) -> Iterator[Path]:
    """Give a path to write, which then takes the place of `path` in one step.

    Without `flush`, a power cut may leave the file torn; that suits one with a checksum.
    """
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        if flush:
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise _unwritable(path, error) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def _unwritable(path: Path, error: OSError) -> ScenarioError:
    if message := folders.in_use(error):
        return ScenarioError(f"{message} Nothing finished is lost.")
    return ScenarioError(
        f"{path}: this cannot be written ({error.strerror or error}). Nothing finished is lost: "
        "free some space or check the path, then run the same sweep again."
    )


def read_manifest(folder: Path) -> Manifest | None:
    """Return the manifest in `folder`, or None if it has none."""
    path = folder / MANIFEST
    with at(str(path)):
        try:
            return Manifest.from_json(path.read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise ScenarioError(
                f"this cannot be read ({error.strerror}). Check the path."
            ) from None


class Store:
    """The chunks of one study. Reading needs no lock; writing is done inside `writing`."""

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder, self.manifest = folder, manifest
        self.moved_to: list[Path] = []

    def _place(self, point: int) -> Path:
        return self.folder / POINTS / str(point)

    def _checksum(self, chunk: Chunk, content: bytes) -> str:
        """Hash the content with its place, so that another study's or point's file fails too."""
        place = f"{self.manifest.identity}/{chunk.point}/{chunk.label}/".encode()
        return hashlib.sha256(place + content).hexdigest()[:16]

    def held(self, point: int) -> Held:
        """Read a point's files, checking each chunk before anything parses it."""
        held, found = Held(), []
        place = self._place(point)
        for path in place.iterdir() if place.is_dir() else ():
            if path.name == FAILURE:
                held.failure = _content(path).decode(errors="replace")
            elif match := CHUNK_NAME.fullmatch(path.name):
                span = range(int(match[2]), int(match[3]) + 1) if match[2] else range(0)
                chunk, content = Chunk(point, span), _content(path)
                if match[4] == self._checksum(chunk, content):
                    found.append((chunk, content))
                else:
                    held.damaged.append(path)
        found.sort(key=lambda item: (item[0].replicates.start, item[0].replicates.stop))
        held.chunks = dict(found)
        return held

    def tidy(self, point: int) -> Held:
        """Return what is held, having removed half-written files and any failure.

        A chunk that fails its checksum is set aside, since it may be a good one of another study.
        """
        held, place = self.held(point), self._place(point)
        try:
            with folders.set_aside(self.folder, held.damaged) as earlier:
                for path in [*place.glob(".*.partial"), place / FAILURE]:
                    path.unlink(missing_ok=True)
        except OSError as error:
            raise _unwritable(place, error) from None
        self.moved_to += [earlier] if earlier else []
        return held

    def add(self, chunk: Chunk, content: bytes) -> None:
        """Store a finished chunk."""
        name = f"{chunk.label}.{self._checksum(chunk, content)}.parquet"
        with replacing(self._place(chunk.point) / name, flush=False) as path:
            path.write_bytes(content)

    def add_failure(self, point: int, message: str) -> None:
        """Record why a point failed. The next sweep tries it again."""
        with replacing(self._place(point) / FAILURE, flush=False) as path:
            path.write_bytes(message.encode(errors="replace"))

    def keep(self, name: str, content: bytes) -> None:
        """Write a file, unless it is there already with this content.

        Another file of its name is set aside, with the report that goes with it. The manifest
        alone is replaced, as `admit` lets nothing in it change but the number of replicates.
        """
        path = self.folder / name
        if not path.is_dir() and _content(path) == content:
            return
        try:
            with folders.one_at_a_time(self.folder):
                taken = name != MANIFEST and os.path.lexists(path)
                leaving = folders.in_the_way(self.folder, [name, folders.INDEX]) if taken else []
                with folders.set_aside(self.folder, leaving) as earlier, replacing(path) as partial:
                    partial.write_bytes(content)
        except OSError as error:
            raise _unwritable(path, error) from None
        self.moved_to += [earlier] if earlier else []


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return b""
    except OSError as error:
        raise ScenarioError(
            f"{path}: this cannot be read ({error.strerror}). Mend its permissions, or remove it."
        ) from None


def admit(folder: Path, asked: Manifest) -> Manifest:
    """Return the manifest under which `asked` can go on in `folder`, or refuse. Writes nothing."""
    stored = read_manifest(folder)
    with at(str(folder)):
        if stored is None:
            if folder.exists() and not folder.is_dir():
                raise ScenarioError("this is a file. Name a folder for the sweep.")
            for name in (POINTS, SUMMARY, SCENARIO, "report.html"):
                if (folder / name).exists():
                    raise ScenarioError(
                        f"this holds {name}, which a sweep would replace, and no {MANIFEST}. "
                        "Use another folder."
                    )
            if _content(folder / LOCK):
                raise ScenarioError(f"this holds another program's {LOCK}. Use another folder.")
            return asked
        if stored.engine_version != version.ENGINE_VERSION:
            raise ScenarioError(
                f"engine {stored.engine_version} (Fadeout {stored.version}) began this sweep, and "
                f"engine {version.ENGINE_VERSION} would draw other runs. Finish it with that "
                "release, or use another folder. experiments.load_sweep still reads it."
            )
        if differences := stored.differences(asked):
            raise ScenarioError(
                f"this holds a different study: {'; '.join(differences)}. "
                "Use another folder, or repeat the sweep as it was begun."
            )
    return replace(stored, replicates=asked.replicates)


def _require_flock(folder: Path) -> None:
    """Refuse a file system without locks, which `filelock` may report as a lock that is held."""
    if sys.platform == "win32":
        return
    import fcntl

    with (folder / LOCK).open("ab+") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            pass
        except OSError as error:
            raise ScenarioError(
                f"{folder}: this file system cannot lock files ({error.strerror}), so two sweeps "
                "could write here at once. Use a folder on a local disk, or have this one mounted "
                "with `flock`."
            ) from None


@contextmanager
def writing(folder: Path, asked: Manifest, scenario_text: str) -> Iterator[Store]:
    """Hold `folder` for the study `asked`. The lock ends with the process, however it ends."""
    admit(folder, asked)
    lock = filelock.FileLock(folder / LOCK)
    try:
        folders.require_movable(folder, [SUMMARY])
        folder.mkdir(parents=True, exist_ok=True)
        _require_flock(folder)
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise ScenarioError(
            f"{folder}: another sweep is writing here. Wait for it to end, or use another folder."
        ) from None
    except OSError as error:
        raise _unwritable(folder, error) from None
    try:
        store = Store(folder, admit(folder, asked))  # another may have begun before the lock
        store.keep(MANIFEST, store.manifest.to_json().encode())
        store.keep(SCENARIO, scenario_text.encode())
        yield store
    finally:
        lock.release()
