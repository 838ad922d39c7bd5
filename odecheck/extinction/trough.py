"""Fade-out in the trough after a first wave, which the ODE always survives."""

from dataclasses import dataclass

import pandas as pd

from abm.errors import ScenarioError
from abm.estimates import Estimate, wilson
from odecheck.epidemic.waves import troughs
from odecheck.extinction.course import course, fine_times
from odecheck.extinction.outcomes import Simulated
from odecheck.extinction.survival import ExtinctionTimes
from odecheck.extinction.tables import estimates_frame


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TroughFadeout(Simulated):
    """The share of first waves that had no second.

    `ode` has the ODE's cases by time, and `landmarks` its first peak, trough and second peak.
    """

    share: Estimate
    first_waves: int
    rule: str
    ode: pd.DataFrame
    landmarks: pd.DataFrame

    def _table(self) -> pd.DataFrame:
        """Return the share with its interval."""
        return estimates_frame({f"share of {self.first_waves:,} first waves lost": self.share})


def trough_fadeout(runs: ExtinctionTimes) -> TroughFadeout:
    """Of the runs that had a first wave, find the share that died out before the ODE's second.

    Args:
        runs: The result of `extinction_times`, run past the second wave.

    Returns:
        The `share` lost, and the ODE's peaks and trough as `landmarks`.
    """
    if not isinstance(runs, ExtinctionTimes):
        raise ScenarioError("trough_fadeout takes runs. Give it extinction_times(scenario).")
    scenario = runs.scenario
    times = fine_times(runs.until)
    cases = course(scenario, 1.0 * scenario.strata.cases, times)
    ode = pd.DataFrame({"time": times, "cases": cases})
    if not (lows := troughs(cases, by=1.0)):
        raise ScenarioError(
            f"{scenario.source}: the ODE has no trough and second wave by t = {runs.until:g}. "
            "If susceptibles return, use a later end time."
        )
    found = [lows[0].peak, lows[0].bottom, lows[0].next_peak]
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
        method=runs.method,
        notes=notes,
        share=wilson(int((waves["extinction_time"] <= deadline).sum()), len(waves)),
        first_waves=len(waves),
        rule=rule,
        ode=ode,
        landmarks=landmarks[["point", "time", "cases"]].reset_index(drop=True),
    )
