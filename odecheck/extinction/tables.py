"""Estimates as the cells of a table."""

import pandas as pd

from abm.estimates import Estimate


def columns(name: str, estimate: Estimate) -> dict[str, float]:
    """Return an estimate as three cells of a row: `name`, `name_low` and `name_high`."""
    return {name: estimate.value, f"{name}_low": estimate.low, f"{name}_high": estimate.high}


def estimates_frame(estimates: dict[str, Estimate]) -> pd.DataFrame:
    """Return named estimates as a table, a row each."""
    rows = [(name, item.value, item.low, item.high) for name, item in estimates.items()]
    return pd.DataFrame(rows, columns=["quantity", "value", "low", "high"])
