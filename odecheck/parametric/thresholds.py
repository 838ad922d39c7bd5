"""The values of a parameter at which R0 is 1."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from abm import Scenario, ScenarioError
from abm.scenario.arguments import ScenarioLike, as_scenario
from odecheck.parametric.batch import batch_r0
from odecheck.parametric.variation import Variation, checked_range
from odecheck.reproduction.susceptibles import NoEquilibrium
from odecheck.scope import require_infection, warn_of_interventions, warn_of_noise

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Scan:
    """R0 at `values` of a parameter, the `roots` where it is 1, and where it `jumps` past 1.

    `unused` says why the parameter cannot change R0, if it cannot.
    """

    parameter: str
    values: np.ndarray
    r0: np.ndarray
    roots: list[float]
    jumps: list[float]
    unused: str = ""

    def __str__(self) -> str:
        name, span = self.parameter, f"from {self.values[0]:g} to {self.values[-1]:g}"
        if self.unused:
            return f"R0 is {self.r0[0]:.5g} at every value of {name}: {self.unused}"
        if len(self.roots) == len(self.values):
            return f"R0 is 1 at every value of {name} {span}."
        words = []
        if self.roots:
            several = f"{len(self.roots)} values of {name}: " if self.roots[1:] else f"{name} = "
            words.append(f"R0 = 1 at {several}{', '.join(f'{root:.7g}' for root in self.roots)}.")
        else:
            low, high = f"{np.nanmin(self.r0):.5g}", f"{np.nanmax(self.r0):.5g}"
            extent = f"is {low} throughout" if low == high else f"lies between {low} and {high}"
            words.append(f"No value of {name} {span} gives R0 = 1: there R0 {extent}.")
        words += [f"R0 jumps past 1 at {name} = {jump:.7g}." for jump in self.jumps]
        if np.isnan(self.r0).any():
            words.append(f"At some values of {name} the population has no equilibrium, so no R0.")
        return " ".join(words)


def _excess(r0: np.ndarray | float) -> np.ndarray:
    """Return a bounded measure of R0 - 1, so that an infinite R0 can end a bracket."""
    excess = 1 - 2 / (np.asarray(r0) + 1)
    return np.where(np.abs(excess) < _ROUNDING, 0.0, excess)


def scan(scenario: Scenario, parameter: str, between: tuple[float, float]) -> Scan:
    """Find every crossing of 1 on a grid of values, and look closer wherever R0 turns near 1."""
    require_infection(scenario)
    low, high = checked_range(between)
    variation = Variation(scenario, [parameter])
    count = 8 if variation.field.timed or variation.field.size > 600 else 64
    shares = np.union1d(np.linspace(0, 1, count + 1), np.geomspace(1e-5, 1 / count, count // 2))
    values = np.unique(low * (1 - shares) + high * shares)
    r0 = batch_r0(variation, {parameter: values}, NoEquilibrium)
    if np.isnan(r0).all():
        variation.r0({parameter: high})
    known = dict(zip(values.tolist(), r0.tolist(), strict=True))

    @cache
    def excess(value: float) -> float:
        if value not in known:
            known[value] = variation.r0({parameter: value})
        return float(_excess(known[value]))

    signed = _excess(r0)
    for k in range(1, len(values) - 1):
        before, here, after = signed[k - 1 : k + 2] * np.sign(signed[k])
        if 0 < here < min(before, after) - _ROUNDING and here < 4 * (max(before, after) - here):
            minimize_scalar(
                lambda value, side: side * excess(value),
                args=(np.sign(signed[k]),),
                bounds=(values[k - 1], values[k + 1]),
                options={"xatol": 1e-6 * (values[k + 1] - values[k - 1])},
            )
    values = np.array(sorted(known))
    r0 = np.array([known[value] for value in values])
    signed, jumps = _excess(r0), []
    roots = values[signed == 0].tolist()
    for k in np.flatnonzero(signed[:-1] * signed[1:] < 0).tolist():
        root = brentq(excess, values[k], values[k + 1], xtol=1e-13 * (high - low), rtol=1e-11)
        if abs(excess(root)) < 1e-6:
            roots.append(root)
        else:
            jumps.append(low if root - low < 1e-9 * (high - low) else root)
    unused = ""
    if not variation.moves_theory and np.allclose(r0, r0[0]):
        unused = "no rate or initial count uses it."
        if scenario.interventions:
            unused += (
                " R0 leaves out the interventions. For the threshold of one that repeats, write it "
                "as a rate, with mod(t, ...)."
            )
    return Scan(parameter, values, r0, sorted(roots), jumps, unused)


def threshold(scenario: ScenarioLike, parameter: str, between: tuple[float, float]) -> float:
    """Return the value of `parameter`, a `NAME` or `CITY.NAME`, at which R0 = 1.

    Args:
        scenario: The model.
        parameter: The one to vary.
        between: The lowest and highest values to look at.

    Returns:
        The one value in that range.

    Raises:
        ScenarioError: If the range holds none, or several, which it lists.
    """
    scenario = as_scenario(scenario)
    warn_of_interventions(scenario, "R0")
    warn_of_noise(scenario)
    found = scan(scenario, parameter, between)
    if len(found.roots) != 1:
        fix = "Give a range that holds one." if found.roots else "Try another range."
        if found.unused or np.allclose(found.r0, found.r0[0], rtol=1e-9, atol=0):
            fix = "" if found.unused else "Vary a parameter that changes it."
        raise ScenarioError(f"{scenario.source}: {found} {fix}".rstrip())
    return found.roots[0]
