"""The folder that `--out` names. No result in it is ever overwritten or deleted.

A report is written aside and then moved in, so a failure leaves the folder as it was. The report
that was there before, and any other file in the way, moves to `earlier/1`, `earlier/2` and so on.
"""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from abm.errors import ScenarioError
from experiments import folders
from experiments.folders import INDEX
from experiments.plots.fonts import warn_once
from experiments.report.content import Content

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


def check_folder(folder: Path, own_folder: bool = False) -> None:
    """Refuse a folder that cannot be written, or where results would mix with a user's files.

    With `own_folder`, what the folder may hold is left to the command.
    """
    with _writing(folder):
        nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise ScenarioError(f"--out {folder}: {nearest} is not a folder. Name a folder.")
        with folders.scratch(nearest) as trial:
            for name in set(folder.relative_to(nearest).parts) - {".."}:
                (trial / name).mkdir()
        folders.require_movable(folder)
        if own_folder or nearest != folder or folders.read_index(folder)["files"]:
            return
        for path in sorted(folder.iterdir()):
            if any(Path(path.name.lower()).match(pattern) for pattern in _LIKE_RESULTS):
                raise ScenarioError(
                    f"--out {folder}: it already holds {path.name}, which is not from an earlier "
                    "report. Name a new or empty folder."
                )


def write_folder(
    report: Content,
    folder: Path,
    own_folder: bool = False,
    hear: Callable[[list[str]], object] = warn_once,
) -> Path | None:
    """Write `report`, and return where the files that made way for it are, if any did.

    With `own_folder`, the report describes the files `beside` it. The last report is replaced
    only if it described the very same files, and nobody has edited it. `hear` is given any
    notes that drawing adds.
    """
    from experiments.report.files import write_files

    with _writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with folders.scratch(folder) as aside:
            hear(write_files(report, aside))
            hashes = {path.name: folders.file_hash(path) for path in sorted(aside.iterdir())}
            index: dict[str, Any] = {"format": FORMAT, "files": hashes}
            if own_folder:
                index["beside"] = {name: folders.file_hash(folder / name) for name in report.beside}
            (aside / INDEX).write_text(json.dumps(index, indent=2), encoding="utf-8")
            try:
                with folders.one_at_a_time(folder):
                    return _move_in(aside, folder, index)
            except OSError as error:
                if not folders.in_use(error):
                    raise
                spare = folders.unused(folder, "new-")
                folders.move_all({path: spare / path.name for path in aside.iterdir()})
                raise ScenarioError(
                    f"{error.filename} is open in another program, so the last report stays. "
                    f"The new one is in {spare}."
                ) from None


def _move_in(aside: Path, folder: Path, index: dict[str, Any]) -> Path | None:
    old, new = folders.read_index(folder), index["files"]
    leaving = folders.in_the_way(folder, new if old["files"] else [*new, INDEX])
    leaving = [path for path in leaving if path.name not in index.get("beside", ())]
    # The index is the first in, so that after a crash the folder is still known as a report's.
    superseded = [folder / INDEX] if old["files"] else []
    if "beside" in index:
        # The command may have put a file of the report there already, as a sweep does its scenario.
        ours = {name: new[name] for name in new if name not in old["files"]}
        ours |= old["files"] if index["beside"] == old.get("beside") else {}
        superseded += [
            path
            for path in leaving
            if path.is_file() and folders.file_hash(path) == ours.get(path.name)
        ]
    with folders.set_aside(folder, [path for path in leaving if path not in superseded]) as earlier:
        folders.move_all(
            {path: aside / f".old-{path.name}" for path in superseded}
            | {aside / name: folder / name for name in (INDEX, *new)}
        )
    return earlier
