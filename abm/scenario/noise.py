"""Read and check `[noise.NAME]`: gamma draws of mean 1, for any rate or parameter to use."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from abm import limits
from abm.errors import ScenarioError, at, quoted
from abm.scenario import expression as ex
from abm.scenario import schema
from abm.scenario.interventions import Intervention
from abm.scenario.parameters import Parameters, Values
from abm.scenario.parser import check_name

_MOST_SD = 1000.0


@dataclass(frozen=True)
class Noise:
    """Draws with an `sd` for each city, made afresh `every` so often. It `uses` some parameters."""

    sd: np.ndarray
    every: float
    uses: frozenset[str]


def declare(document: schema.Document) -> dict[str, ex.Noise]:
    """Return what each noise's name stands for in an expression."""
    taken = {*document.disease.states, *document.series, *document.parameters, "mobility"}
    for name in document.noise:
        with at(f"noise.{name}"):
            check_name(name)
            if name in taken or any(name in city.own for city in document.cities.values()):
                raise ScenarioError(
                    f"{name!r} also names a state, a parameter or a series. Rename one."
                )
    return {name: ex.Noise(name=name) for name in document.noise}


def read(
    document: schema.Document,
    parameters: Parameters,
    values: Values,
    interventions: Iterable[Intervention],
) -> dict[str, Noise]:
    """Check every noise. No intervention may change one, so its draws owe nothing to the run."""
    changed = {override.name for item in interventions for override in item.overrides}
    found = {}
    for name, section in document.noise.items():
        with at(f"noise.{name}"):
            found[name] = noise = _read(section, parameters, values, document.duration)
            if both := changed & parameters.closure(noise.uses):
                raise ScenarioError(
                    f"an intervention changes {min(both)!r}, but `sd` and `every` hold for the "
                    f"whole run. To turn it down for a time, write 1 + strength * ({name} - 1) "
                    "and change `strength`."
                )
    return found


def _read(section: schema.Noise, parameters: Parameters, values: Values, duration: float) -> Noise:
    with at("sd"):
        spread = parameters.constant(section.sd)
        sd = np.broadcast_to(values.whole(spread).ravel(), len(parameters.cities))
        for wrong in sd[~((sd >= 0) & (sd <= _MOST_SD))][:1]:
            raise ScenarioError(f"it is {wrong:g}. Keep it from 0 to {_MOST_SD:g}.")
    with at("every"):
        length = parameters.constant(section.every)
        every = np.unique(values.whole(length))
        if len(every) > 1 or not 0 < every[0] < math.inf:
            raise ScenarioError(
                f"{quoted(section.every)} cannot be used. Give one number over 0 for all cities."
            )
    noise = Noise(sd, float(every[0]), frozenset(ex.parameter_names(ex.times(spread, length))))
    _require_few(noise, duration, "Make `every` longer.")
    return noise


def in_force(declared: Mapping[str, Noise], rates: Iterable[ex.Expression]) -> dict[str, Noise]:
    """Return the noise that reaches a rate, and has an `sd` over 0 somewhere."""
    used = set[str]().union(*map(ex.noise_names, rates)) if declared else set()
    return {name: noise for name, noise in declared.items() if name in used and noise.sd.any()}


def require_end(noises: Mapping[str, Noise], end: float) -> None:
    """Refuse to run for so long that drawing the noise alone would never finish."""
    for name, noise in noises.items():
        with at(f"noise.{name}"):
            _require_few(noise, end, "End the runs sooner, or make `every` longer.")


def _require_few(noise: Noise, end: float, fix: str) -> None:
    limits.require(float(end) / noise.every, limits.NOISE_INTERVALS, "intervals", fix)
