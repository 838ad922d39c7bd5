"""R0 and the ODE's outcome at one point of a sweep."""

import math
import threading
from typing import Any

import abm
import odecheck
from abm.errors import ScenarioError, reason
from experiments.pools.threads import checkpoint
from odecheck.epidemic.major import major_size

DIGITS = 7  # the last digits of a solve may differ between processors

_solving = threading.Lock()  # before SciPy 1.17, LSODA keeps one problem's state in globals


def theory_at(scenario: abm.Scenario, until: float) -> dict[str, Any]:
    """Return the theory's columns. The note says what does not apply, or is left out."""
    found = dict.fromkeys(["r0", "ode_final_size", "ode_peak", "ode_final_cases"], math.nan)
    notes = [] if scenario.initial[scenario.strata.infected].any() else ["No case at the start."]
    with _solving:
        try:
            found["r0"] = odecheck.r0(scenario)
            notes += ["R0 is that of periodic rates."] * scenario.timed
            notes += ["R0 leaves out the interventions."] * bool(scenario.interventions)
            notes += ["R0 leaves out imports."] * (scenario.last_import > -math.inf)
        except ScenarioError as error:
            notes.append(f"No R0: {cause(error, scenario)}")
        try:
            checkpoint()
            ode = odecheck.outbreak(scenario, until)
            found.update(ode_final_size=ode.infections, ode_peak=ode.peak, ode_final_cases=ode.left)
        except ScenarioError as error:
            notes.append(f"No ODE: {cause(error, scenario)}")
    if scenario.traits:
        notes.append("The theory gives everyone the mean of [individuals].")
    notes += ["The theory takes [noise] as 1."] * bool(scenario.noisy)
    rounded = {name: float(f"{value:.{DIGITS}g}") for name, value in found.items()}
    people = int(scenario.initial[scenario.strata.living].sum())
    rounded["major_outbreak_size"] = major_size(scenario)
    return {"people": people, **rounded, "note": " ".join(notes)}


def cause(error: Exception, scenario: abm.Scenario) -> str:
    """Return an error's message without the scenario's path, which may differ on resuming."""
    if isinstance(error, ScenarioError):
        return reason(error, scenario.source)
    return f"{type(error).__name__}: {error}"
