"""Find the parts of a scenario that have no effect, which are usually slips."""

from collections.abc import Iterator, Sequence

from abm.errors import ScenarioError, unknown
from abm.scenario import expression as ex
from abm.scenario import schema
from abm.scenario.interventions import Intervention
from abm.scenario.parameters import Parameters


def check_parameters(
    document: schema.Document, parameters: Parameters, used: frozenset[str]
) -> Iterator[str]:
    """Refuse a city's key that nothing uses, or its lack of a value; note an unused parameter."""
    mentioned = used.union(["mobility"], *parameters.needs.values())
    for name in parameters.names.parameters:
        if name not in mentioned and name not in document.parameters:
            city = next(key for key, city in document.cities.items() if name in city.own)
            hint = unknown("key", name, sorted({*used, "initial", "lat", "lon"}))
            raise ScenarioError(f"cities.{city}: no expression uses the {hint}")
        if name not in mentioned:
            yield f"No expression uses the parameter {name!r}."
    for name in sorted(used):
        if missing := parameters.missing(name):
            raise ScenarioError(
                f"cities.{missing[0]}: {name!r} has no value here. "
                "Give it one, or a default in [parameters]."
            )


def idle_sections(
    document: schema.Document,
    parameters: Parameters,
    rates: Sequence[ex.Expression],
    interventions: Sequence[Intervention],
    planned: Sequence[ex.Expression],
) -> Iterator[str]:
    """Note the series, weights and interventions that reach no rate."""
    parts = [part for rate in rates for part in ex.walk(rate)]
    kinds = set(map(type, parts))
    read = [*parts, *(part for node in planned for part in ex.walk(node))]
    series = {part.name for part in read if isinstance(part, ex.Series)}
    yield from (
        f"No rate uses the series {name!r}." for name in document.series if name not in series
    )
    noise = {part.name for part in parts if isinstance(part, ex.Noise)}
    yield from (f"No rate uses the noise {name!r}." for name in document.noise if name not in noise)
    if ex.Mix not in kinds and (document.mixing.matrix or document.mixing.preferential):
        yield "No rate uses mix(), so [mixing] has no effect."
    if ex.Contacts not in kinds and document.ages and document.ages.contacts:
        yield "No rate uses contacts(), so the contact matrix has no effect."
    reached = parameters.closure({part.name for part in parts if isinstance(part, ex.Parameter)})
    for number, intervention in enumerate(interventions):
        for name in sorted({override.name for override in intervention.overrides} - reached):
            yield f"No rate uses {name!r}, so intervention {number + 1} changes it in vain."
