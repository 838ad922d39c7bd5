"""The folder that `--out` names. Nothing in it is ever overwritten or deleted.

A report is written aside and then moved in, so a failure leaves the folder as it was. The report
that was there before, and any other file in the way, moves to `earlier/1`, `earlier/2` and so on.
"""

import hashlib
import itertools
import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from abm.errors import ScenarioError
from experiments.report.content import Content

INDEX = ".fadeout-report.json"  # the files of the report, with their hashes
FORMAT = 1
_LIKE_RESULTS = ("*.csv", "*.parquet", "*.png", "*.pdf", "*.html", "report.json", "scenario.toml")


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ScenarioError(
            f"--out {folder}: cannot write there ({error.strerror or error}). Name another folder."
        ) from None


def _indexed(folder: Path) -> dict[str, str]:
    """Return the hash of each file that the last report in `folder` wrote."""
    try:
        return dict(json.loads((folder / INDEX).read_bytes())["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def check_folder(folder: Path) -> None:
    """Refuse a folder that cannot be written, or where results would mix with a user's files."""
    with _writing(folder):
        nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise ScenarioError(f"--out {folder}: {nearest} is not a folder. Name a folder.")
        os.rmdir(tempfile.mkdtemp(prefix=".writing-", dir=nearest))
        if nearest != folder or _indexed(folder):
            return
        for path in sorted(folder.iterdir()):
            if any(Path(path.name.lower()).match(pattern) for pattern in _LIKE_RESULTS):
                raise ScenarioError(
                    f"--out {folder}: it already holds {path.name}, which is not from an earlier "
                    "report. Name a new or empty folder."
                )


def write_folder(report: Content, folder: Path, own_folder: bool = False) -> Path | None:
    """Write `report`, and return where the files that made way for it are, if any did.

    With `own_folder`, the last report's files are replaced unless somebody has edited them.
    """
    from experiments.report.files import write_files

    with _writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".writing-", dir=folder) as name:
            aside = Path(name)
            write_files(report, aside)
            hashes = {path.name: _hash(path) for path in sorted(aside.iterdir())}
            (aside / INDEX).write_text(json.dumps({"format": FORMAT, "files": hashes}, indent=2))
            earlier = _make_way(folder, hashes, own_folder)
            for file in (INDEX, *hashes):
                (aside / file).replace(folder / file)
    return earlier


def _make_way(folder: Path, new: dict[str, str], own_folder: bool) -> Path | None:
    old = _indexed(folder)
    names = {name.casefold() for name in (*old, *new)}
    in_the_way = [path for path in folder.iterdir() if path.name.casefold() in names]
    if own_folder:
        for path in list(in_the_way):
            if path.is_file() and _hash(path) in (old.get(path.name), new.get(path.name)):
                in_the_way.remove(path)
                if path.name not in new:
                    path.unlink()
    if not in_the_way:
        return None
    numbered = (folder / "earlier" / str(number) for number in itertools.count(1))
    earlier = next(path for path in numbered if not os.path.lexists(path))
    earlier.mkdir(parents=True)
    for path in in_the_way:
        path.rename(earlier / path.name)
    return earlier
