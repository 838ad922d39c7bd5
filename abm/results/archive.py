"""Saved runs: a zip of NumPy arrays, with the scenario and provenance as JSON. No pickles."""

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from abm.errors import ScenarioError
from abm.scenario.scenario import Scenario

FORMAT = 1
_HEADER = "runs.json"


def save(
    path: str | os.PathLike[str],
    scenario: Scenario,
    provenance: dict[str, Any],
    arrays: dict[str, np.ndarray],
) -> None:
    """Write the file whole or not at all, so that an older one is never left half replaced."""
    header = {"format": FORMAT, "provenance": provenance, "scenario": scenario.to_dict()}
    draft = Path(f"{os.fspath(path)}.{os.getpid()}.partial")
    try:
        with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr(_HEADER, json.dumps(header))
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                    np.save(file, array, allow_pickle=False)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> tuple[Scenario, dict[str, Any], dict[str, np.ndarray]]:
    """Return what `save` wrote."""
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read(_HEADER))
            if header["format"] > FORMAT:
                raise ScenarioError(
                    f"{path}: format {header['format']} is too new. Upgrade Fadeout."
                )
            arrays = {
                name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name))
                for name in archive.namelist()
                if name != _HEADER
            }
        provenance = header["provenance"]
        return Scenario(header["scenario"], provenance["scenario"]), provenance, arrays
    except ScenarioError:
        raise
    except OSError as error:
        raise ScenarioError(f"{path}: {error.strerror or error}. Check the path.") from None
    except (zipfile.BadZipFile, zlib.error, KeyError, TypeError, ValueError, EOFError):
        raise ScenarioError(
            f"{path}: this is not a whole file of saved runs. Open one that Runs.save wrote."
        ) from None
