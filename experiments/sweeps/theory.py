"""R0 and the ODE's outcome at one point of a sweep."""

import math
import threading
from typing import Any

import numpy as np

import abm
import odecheck
from abm.errors import ScenarioError, reason
from experiments.pools.threads import checkpoint
from odecheck.ode.integration import Integrator
from odecheck.ode.meanfield import MeanField

DIGITS = 7  # the last digits of a solve may differ between processors
SAMPLES_A_STEP = 33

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
            found |= _ode_outcome(scenario, until)
        except ScenarioError as error:
            notes.append(f"No ODE: {cause(error, scenario)}")
    if scenario.traits:
        notes.append("The theory gives everyone the mean of [individuals].")
    rounded = {name: float(f"{value:.{DIGITS}g}") for name, value in found.items()}
    return {"people": int(scenario.initial.sum()), **rounded, "note": " ".join(notes)}


def cause(error: Exception, scenario: abm.Scenario) -> str:
    """Return an error's message without the scenario's path, which may differ on resuming."""
    if isinstance(error, ScenarioError):
        return reason(error, scenario.source)
    return f"{type(error).__name__}: {error}"


def _ode_outcome(scenario: abm.Scenario, until: float) -> dict[str, float]:
    """Follow the solver's own steps, as a grid of times could miss a short outbreak's peak."""
    infected = np.flatnonzero(scenario.strata.infected)
    cases = peak = float(scenario.initial[infected].sum())
    for step in Integrator(MeanField(scenario)).scheduled(until):
        checkpoint()
        before, cases = cases, float(step.state[infected].sum())
        if max(before, cases) >= 0.99 * peak:
            within = step.interpolant()(np.linspace(step.start, step.end, SAMPLES_A_STEP))
            peak = max(peak, float(within[:, infected].sum(axis=1).max()))
    infections = float(step.state[-len(scenario.cities) :].sum())
    return {"ode_final_size": infections, "ode_peak": peak, "ode_final_cases": cases}
