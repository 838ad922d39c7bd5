"""The report of a fit."""

import pandas as pd

from abm import Estimate
from experiments.plots.fit import plot_fit
from experiments.report import Figure, Report, Table
from experiments.text import counted, number
from odecheck.fitting.result import Fit

_METHODS = {
    "squares": "Least squares",
    "poisson": "The Poisson likelihood",
    "negative-binomial": "The negative binomial likelihood",
}


def parameter_table(fit: Fit) -> pd.DataFrame:
    """Return the fitted values as estimates, with their bounds and status."""
    found = fit.parameters
    table = found.drop(columns=["value", "low", "high"])
    table.insert(0, "value", list(map(Estimate, found["value"], found["low"], found["high"])))
    return table


def fit_report(fit: Fit) -> Report:
    """Say what was fitted, how well, and what not to trust."""
    kind = "cumulative" if fit.cumulative else "incident"
    finding = (
        f"{_METHODS[fit.loss]} fits {counted(len(fit.cases), f'{kind} count')} with an RMSE of "
        f"{number(fit.rmse)}, the best of {counted(len(fit.starts), 'start')}."
    )
    size = [] if fit.size is None else [f"The negative binomial's size is {number(fit.size, 3)}."]
    return Report(
        title=f"Fit to {fit.source}",
        finding="\n".join([finding, *(f"Warning: {warning}" for warning in fit.warnings)]),
        tables=[
            Table("parameters", "Fitted values, with 95% intervals", parameter_table(fit)),
            Table("cases", f"Observed and fitted cases ({kind})", fit.cases, rows=12),
            Table("starts", "Where each search ended", fit.starts, show=False),
        ],
        figures=[Figure("fit", "The table (dots) and the fitted ODE.", lambda: plot_fit(fit))],
        notes=[*size, *fit.notes, "--out saves the fitted scenario as scenario.toml."],
        data={
            "values": fit.parameters["value"],
            "rmse": fit.rmse,
            "loss": fit.loss,
            "cumulative": fit.cumulative,
            "size": fit.size,
            "warnings": fit.warnings,
            "cases_digest": fit.digest,
        },
        scenario=fit.scenario,
        seed=fit.seed,
    )
