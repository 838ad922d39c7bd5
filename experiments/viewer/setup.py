"""What the viewer shows: a scenario, its sliders, and the theory for their positions."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

import odecheck
from abm import Scenario, ScenarioError
from abm.errors import reason
from experiments.plots.layout import city_positions
from experiments.text import number
from odecheck.scope import noise_notes
from odecheck.verdict.imports import has_imports

MOST_PEOPLE = 200_000  # beyond this a step of daily commuting takes too long to watch
MOST_CITIES_APART = 3  # with more, one slider multiplies every city's value
NOTCHES, UNCHANGED = 150, 50


@dataclass(frozen=True)
class Slider:
    """A slider that takes `values` from nothing to three times what the scenario gives them.

    A value of 0 goes up to 1. A position is a whole number, so no value is rounded.
    """

    name: str
    values: Mapping[str, float]

    @property
    def start(self) -> int:
        """The position of the scenario's own values."""
        return UNCHANGED if any(self.values.values()) else 0

    def at(self, position: int) -> dict[str, float]:
        """Return the values at a position."""
        return {
            key: value * (position / UNCHANGED) if self.start else position / NOTCHES
            for key, value in self.values.items()
        }

    def label(self, position: int) -> str:
        """Say what a position stands for."""
        if len(self.values) > 1:
            return f"{self.name} × {position / UNCHANGED:g}"
        (value,) = self.at(position).values()
        return f"{self.name} = {number(value, digits=4)}"


def sliders_for(scenario: Scenario) -> list[Slider]:
    """Return sliders for the parameters that have an effect and are not derived from others."""
    parameters, sliders = scenario.parameters, []
    for name in sorted(parameters.names.parameters, key=lambda name: name == "mobility"):
        derived = parameters.needs[name] or name in parameters.written_out
        if name == "population" or name not in scenario.used or derived:
            continue
        values = scenario.values[name]
        if len(np.unique(values)) == 1:
            sliders.append(Slider(name, {name: float(values.flat[0])}))
        elif values.size == len(values):
            pairs = zip(scenario.cities, values.ravel().tolist(), strict=True)
            own = {f"{city}.{name}": value for city, value in pairs}
            apart = [Slider(key, {key: value}) for key, value in own.items()]
            sliders += apart if len(own) <= MOST_CITIES_APART else [Slider(name, own)]
    return sliders


def round_down(value: float) -> float:
    """Return the largest of 1, 2, 5, 10, 20... or 0.5, 0.2... that is no more than `value`."""
    power = 10.0 ** math.floor(math.log10(value))
    return power * max(digit for digit in (1, 2, 5) if digit == 1 or digit * power <= value)


@dataclass(frozen=True, eq=False)
class Setup:
    """What `fadeout view` was asked for. With `shrink`, a large scenario is scaled down."""

    scenario: Scenario
    seed: int
    until: float
    dt: float
    from_dfe: bool = False
    shrink: bool = False

    @cached_property
    def sliders(self) -> list[Slider]:
        """The scenario's sliders."""
        return sliders_for(self.scenario)

    @cached_property
    def positions(self) -> np.ndarray:
        """Where to draw the cities."""
        return city_positions(self.scenario)

    @cached_property
    def factor(self) -> float:
        """The scale that makes the scenario small enough to watch."""
        people = self.scenario.initial[self.scenario.strata.people].sum()
        return round_down(MOST_PEOPLE / people) if self.shrink and people > MOST_PEOPLE else 1.0

    @cached_property
    def first(self) -> "Choice":
        """The sliders as they start."""
        return Choice(self)

    @property
    def notes(self) -> list[str]:
        """What the reader should know."""
        shrunk = (
            f"Shown at scale {self.factor:g}, with at least one case wherever the scenario starts "
            "with any. Use --scale 1 for everyone."
        ) + " The counts at which triggers act are scaled too." * bool(self.scenario.switches)
        return [shrunk] * (self.factor != 1) + [*self.scenario.notes, *noise_notes(self.scenario)]


@dataclass(frozen=True, eq=False)
class Choice:
    """The sliders that were moved, by name, and the scenario and theory that follow."""

    setup: Setup
    moved: Mapping[str, int] = field(default_factory=dict)

    @cached_property
    def scenario(self) -> Scenario:
        """The scenario to run."""
        setup, values = self.setup, dict[str, float]()
        for slider in setup.sliders:
            if self.moved.get(slider.name, slider.start) != slider.start:
                values |= slider.at(self.moved[slider.name])
        scenario = setup.scenario.with_values(values) if values else setup.scenario
        if setup.factor != 1:
            scenario = _shrunk(scenario, setup.factor)
        return odecheck.from_dfe(scenario) if setup.from_dfe else scenario

    @cached_property
    def r0(self) -> str:
        """R0 in words, or why there is none."""
        try:
            text = f"R0 = {odecheck.r0(self.scenario):.3f}"
        except ScenarioError as error:
            return f"No R0: {reason(error, self.scenario.source)}"
        text = "Periodic " * self.scenario.timed + text
        left_out = ["imports"] * has_imports(self.scenario)
        left_out += ["interventions"] * bool(self.scenario.interventions)
        return f"{text} without {' or '.join(left_out)}" if left_out else text

    @cached_property
    def ode(self) -> tuple[np.ndarray, np.ndarray]:
        """Times and the ODE's counts [time, city, state]."""
        times = np.linspace(0, self.setup.until, 301)
        return times, odecheck.solve(self.scenario, times).counts

    @cached_property
    def highest_prevalence(self) -> float:
        """The ODE's highest share of cases among a city's living, for a steady colour scale."""
        states, disease = self.scenario.states, self.scenario.disease
        counts = self.ode[1] * np.isin(states, disease.living)
        cases = counts[..., np.isin(states, disease.cases)].sum(axis=-1)
        return float((cases / np.maximum(counts.sum(axis=-1), 1)).max())


def _shrunk(scenario: Scenario, factor: float) -> Scenario:
    small = scenario.scaled(factor)
    lost = scenario.strata.infected & (scenario.initial > 0) & (small.initial == 0)
    return small.starting_from(small.initial + lost) if lost.any() else small
