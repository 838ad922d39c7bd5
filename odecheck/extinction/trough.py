"""Fade-out in the trough after a first wave, which the ODE always survives."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import odecheck
from abm.errors import ScenarioError
from abm.estimates import Estimate, wilson
from abm.scenario.scenario import Scenario
from odecheck.extinction.result import Result, estimates_frame
from odecheck.extinction.survival import ExtinctionTimes


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TroughFadeout(Result):
    """The share of first waves that had no second.

    `ode` has the ODE's cases by time, and `landmarks` its first peak, trough and second peak.
    """

    share: Estimate
    first_waves: int
    rule: str
    ode: pd.DataFrame
    landmarks: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """Return the share with its interval."""
        return estimates_frame({f"share of {self.first_waves:,} first waves lost": self.share})


def ode_cases(scenario: Scenario, until: float) -> pd.DataFrame:
    """Return the ODE's total cases on a fine grid of times."""
    times = np.linspace(0, until, int(np.clip(20_000_000 // scenario.strata.size, 101, 2001)))
    infected = [state in scenario.infected for state in scenario.states]
    counts = odecheck.solve(scenario.without("individuals"), times=times).counts
    return pd.DataFrame({"time": times, "cases": counts[:, :, infected].sum(axis=(1, 2))})


def _landmarks(cases: np.ndarray) -> list[int] | None:
    """Find a peak, a fall to under half of it, and a rise from there of a tenth and one case."""
    fallen = np.flatnonzero(cases < np.maximum.accumulate(cases) / 2)
    if not len(fallen):
        return None
    later = cases[fallen[0] :]
    risen = np.flatnonzero(later > 1.1 * np.minimum.accumulate(later) + 1)
    if not len(risen):
        return None
    climb = int(fallen[0] + risen[0])
    turns = np.flatnonzero(np.diff(cases[climb:], append=-np.inf) < 0)
    trough = int(fallen[0] + later[: risen[0]].argmin())
    return [int(cases[: fallen[0]].argmax()), trough, climb + int(turns[0])]


def trough_fadeout(runs: ExtinctionTimes) -> TroughFadeout:
    """Of the runs that had a first wave, find the share that died out before the ODE's second."""
    scenario = runs.scenario
    ode = ode_cases(scenario, runs.until)
    if (found := _landmarks(ode["cases"].to_numpy())) is None:
        raise ScenarioError(
            f"{scenario.source}: the ODE has no trough and second wave by t = {runs.until:g}. "
            "If susceptibles return, use a later end time."
        )
    landmarks = ode.iloc[found].assign(point=["first peak", "trough", "second peak"])
    level, deadline = landmarks["cases"].iloc[0] / 2, landmarks["time"].iloc[2]
    waves = runs.outcomes[runs.outcomes["peak"] >= level]
    if waves.empty:
        raise ScenarioError(
            f"{scenario.source}: no run had a first wave, of {level:,.0f} cases at once. "
            "Use more replicates, or more initial cases."
        )
    if waves["reintroductions"].any():
        raise ScenarioError(
            f"{scenario.source}: imports brought infection back, so a run's first extinction may "
            "come before its first wave. Set the imports to 0, or count local fade-outs."
        )
    rule = (
        f"A run had a first wave if it reached {level:,.0f} cases at once, half the ODE's peak, "
        f"and was lost if it had no case by t = {deadline:.4g}, the ODE's second peak."
    )
    notes = runs.notes
    if found[2] == len(ode) - 1:
        notes += ("The ODE's second wave is still rising when the runs stop. Run for longer.",)
    return TroughFadeout(
        scenario=scenario,
        seed=runs.seed,
        notes=notes,
        share=wilson(int((waves["extinction_time"] <= deadline).sum()), len(waves)),
        first_waves=len(waves),
        rule=rule,
        ode=ode,
        landmarks=landmarks[["point", "time", "cases"]].reset_index(drop=True),
    )
