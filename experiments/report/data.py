"""A report for programs: flat tables and strict JSON."""

import dataclasses
import json
import math
from collections.abc import Mapping
from enum import Enum
from typing import Any

import numpy as np
import pandas as pd

from abm.estimates import Estimate
from experiments.report.content import Content

FORMAT = 1


def with_index(frame: pd.DataFrame) -> pd.DataFrame:
    """Return `frame` with its index as columns, unless that only numbers the rows."""
    index = frame.index
    if not any(index.names) and index.nlevels == 1 and index.dtype.kind in "iu":
        return frame
    names = [name or "name" for name in index.names]
    while set(names) & set(frame.columns):  # a user's state may be called "city"
        names = [f"{name}_" for name in names]
    return frame.reset_index(names=names, allow_duplicates=True)


def flat(frame: pd.DataFrame) -> pd.DataFrame:
    """Return `frame` with each column of estimates split into a value and its two ends."""
    columns = []
    for name, column in with_index(frame).items():
        if column.dtype == object and any(isinstance(item, Estimate) for item in column):
            for part, suffix in (("value", ""), ("low", "_low"), ("high", "_high")):
                values = [
                    getattr(item, part) if isinstance(item, Estimate) else None if suffix else item
                    for item in column
                ]
                columns.append(pd.Series(values, column.index, name=f"{name}{suffix}"))
        else:
            columns.append(column)
    return pd.concat(columns, axis=1) if len(columns) > 1 else with_index(frame)


def plain(value: Any) -> Any:
    """Return `value` in JSON's types. JSON has no NaN or infinity, so those become null."""
    if isinstance(value, Enum):
        return plain(value.value)
    if isinstance(value, np.ndarray | np.generic):
        return plain(float(value) if isinstance(value, np.floating) else value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, pd.DataFrame):
        return plain(flat(value).to_dict("records"))
    if isinstance(value, Mapping | pd.Series):
        return {str(key): plain(item) for key, item in value.items()}
    if dataclasses.is_dataclass(value):
        return {part.name: plain(getattr(value, part.name)) for part in dataclasses.fields(value)}
    if isinstance(value, list | tuple | range | pd.Index):
        return [plain(item) for item in value]
    return None if value is pd.NA or value is pd.NaT else str(value)


def as_json(report: Content) -> str:
    """Return the whole report, but for its figures and bulk tables."""
    head = {
        "format": FORMAT,
        "title": report.title,
        "finding": report.finding,
        "exit_code": report.status,
        "seed": report.seed,
    }
    tail = {
        "tables": {table.name: table.frame for table in report.tables if table.show},
        "notes": report.all_notes,
        "provenance": report.provenance,
    }
    return json.dumps(plain(head | dict(report.data) | tail), indent=2, allow_nan=False)
