"""The scenario: one immutable description that the agents and the theory both read."""

import copy
import hashlib
import json
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from abm.errors import ScenarioError, at, quoted, unknown
from abm.scenario import expression as ex
from abm.scenario import interventions, noise, planning, rates, schema, sections, slips, usage
from abm.scenario.commuters import lost_to_scale, with_commuters
from abm.scenario.contacts import Layers
from abm.scenario.disease import Disease
from abm.scenario.initial import Initial, age_shares, start_rows
from abm.scenario.mixing import Mixing
from abm.scenario.parameters import Override, Parameters, Values
from abm.scenario.routes import Routes, RouteTable
from abm.scenario.strata import Strata
from abm.scenario.tabulated.expand import expand

if TYPE_CHECKING:
    import networkx as nx


class Scenario:
    """A disease on a network of cities, checked when built and never changed.

    Get one from `abm.load`, `Scenario.from_dict` or `Scenario.from_graph`. `cities`, `states`,
    `infected`, `ages` and `transitions` are tuples of names in the file's order, and `notes`
    says what looks wrong, was left out or is unused. Attributes that the manual does not list are
    for the engine and the theory, and may change.
    """

    def __init__(
        self,
        data: Mapping[str, Any],
        source: str = "scenario",
        routes: Sequence[RouteTable] | Routes = (),
        notes: Sequence[str] = (),
        table_hashes: Mapping[str, str] | None = None,
    ) -> None:
        self.source = source
        self.table_hashes = dict(table_hashes or {})
        self._given_notes = tuple(notes)
        with at(source):
            schema.check_format(data)
            document = schema.validate(schema.Document, data)
            self._data = copy.deepcopy({key: data[key] for key in data if key != "routes"})
            self._build(document, routes)
            self._check_rates(document)
            self._unused = tuple(self._check_use(document))
        self._sealed = True

    def _build(self, document: schema.Document, routes: Sequence[RouteTable] | Routes) -> None:
        self.title, self.time_unit = document.title, document.time_unit
        self.duration, self.scale = document.duration, document.scale
        self.kernel = document.kernel
        self.cities = tuple(document.cities)
        if not all(map(str.strip, self.cities)):
            raise ScenarioError("cities: a name is empty. Give each city one.")
        self.coordinates = {
            name: (city.lat, city.lon)
            for name, city in document.cities.items()
            if city.lat is not None and city.lon is not None
        }
        ages = document.ages
        if ages:
            sections.check_ages(ages)
        self.ages = tuple(ages.groups) if ages else ()
        self.layers = Layers(ages)
        read = [sections.read_series(*named, document) for named in document.series.items()]
        series = {own.name: own for own, _ in read}
        curves = {own.name: numbers for own, numbers in read if own.curve}
        self.age_shares = age_shares(document)
        self.parameters = parameters = Parameters(
            document, series | noise.declare(document), curves, self.age_shares, self.layers.weights
        )
        self.disease = Disease(document.disease, parameters, bool(ages and ages.widths))
        self.states, self.infected = self.disease.states, self.disease.infected
        self.transitions = tuple(transition.name for transition in self.disease.transitions)
        if not isinstance(routes, Routes):
            routes = Routes([*routes, RouteTable.of(document.routes)], self.cities, self.disease)
        self.routes = routes
        self.mixing = Mixing(document.mixing, parameters)
        self.values = parameters.resolve()
        population = self.values.evaluate(
            ex.Parameter("population"), city=np.arange(len(self.cities))
        )
        self.strata = Strata(self.cities, self.ages, self.disease, routes, population)
        self.journeys = routes.journeys(parameters, self.strata.pair_share)
        self.written_initial = Initial(document, parameters, self.strata, self.age_shares)
        counts = self.written_initial.counts(self.values)
        self.initial = with_commuters(counts, document, self.strata)
        self.initial.flags.writeable = False
        self.listed_start = bool(document.start)
        if self.layers:
            self._data["ages"]["contacts"] = self.layers.settle(parameters, self._people_by_age())
        reader = planning.Reader(parameters, self.values, self.strata, self.initial, document)
        planned = []
        for number, section in enumerate(document.interventions):
            with at(f"interventions #{number + 1}"):
                planned.append(reader.read(section, number))
        self.interventions = tuple(planned)
        self.switches = interventions.Switches(self.interventions)
        self._planned = reader.formulas
        self.traits: dict[str, sections.Trait] = {}
        for name, trait in document.individuals:
            if trait:
                with at(f"individuals.{name}"):
                    self.traits[name] = sections.read_trait(trait, parameters, self.values)
        self.noise = noise.read(document, parameters, self.values, self.interventions)
        self.noisy = noise.in_force(self.noise, self._rate_formulas())
        self.used = self._used()

    def _people_by_age(self) -> np.ndarray:
        """Return the people in each age group at the start, before they are rounded."""
        if not self.listed_start:
            city = np.arange(len(self.cities))
            sizes = self.values.evaluate(ex.Parameter("population"), city=city)
            return (sizes[:, None] * self.age_shares).sum(axis=0)
        return (self.initial * self.strata.living).reshape(self.strata.shape).sum(axis=(0, 2))

    def _rates(self) -> Iterator[tuple[str, ex.Expression, np.ndarray]]:
        """Yield each rate with where it was written and the pairs that it applies to."""
        for number, transition in enumerate(self.disease.transitions):
            pairs = np.arange(self.strata.shape[0] if transition.sources else len(self.cities))
            place = f"disease.transitions #{number + 1} ({transition.name} : {transition.text})"
            yield place, transition.rate, pairs
        for journey in self.journeys:
            yield self.routes.place(journey.route[0]), journey.rate, journey.source

    def _initial_formulas(self) -> list[ex.Expression]:
        return list(self.written_initial.formulas.values())

    def _rate_formulas(self) -> list[ex.Expression]:
        return [rate for _, rate, _ in self._rates()] + self.mixing.expressions

    def _used(self) -> frozenset[str]:
        """Return the parameters that have an effect, directly or through another."""
        nodes = self._rate_formulas() + self._initial_formulas() + self._planned
        used = {"population"}.union(*map(ex.parameter_names, nodes))
        used.update(*(own.uses for own in self.noise.values()))
        return self.parameters.closure(used.union(*(t.uses for t in self.traits.values())))

    def _check_use(self, document: schema.Document) -> Iterator[str]:
        yield from usage.check_parameters(document, self.parameters, self.used)
        yield from usage.idle_sections(
            document, self.parameters, self._rate_formulas(), self.interventions, self._planned
        )
        if self.scale != 1 and self.infected and not self.initial[self.strata.infected].any():
            yield f"At scale {self.scale:g} the scenario starts with no case."
        if self.scale < 1 and self.strata.has_commuters:
            yield from lost_to_scale(self.initial, self.scale, self.strata)

    @cached_property
    def _remarks(self) -> tuple[str, ...]:
        """Every note. Looking for slips waits until now, as a fit builds many scenarios."""
        return (
            *slips.total_flows(self.disease, self.parameters),
            *slips.missing_keys(self.disease, self.values),
            *slips.series_outside(
                self._rate_formulas() + self._planned, self.duration, self.values, self.cities
            ),
            *slips.vectors_in_population(self.disease, self._data["cities"]),
            *self.written_initial.placed(self.initial),
            *self._given_notes,
            *self.layers.notes(self._rate_formulas(), self._people_by_age()),
            *self._unused,
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """What looks wrong, was assumed, was left out or is unused."""
        return tuple(dict.fromkeys(map(str, self._remarks)))

    @property
    def slips(self) -> tuple[str, ...]:
        """The `notes` on what probably makes the results wrong."""
        return tuple(str(note) for note in self._remarks if isinstance(note, slips.Slip))

    def _check_rates(self, document: schema.Document) -> None:
        mixing = document.mixing.matrix is not None or document.mixing.preferential is not None
        for place, rate, _ in self._rates():
            with at(place):
                rates.check_form(rate, self.parameters, mixing, bool(self.layers))
        self._check_values(self.values)
        for number, intervention in enumerate(self.interventions):
            if intervention.overrides:
                with at(f"during interventions #{number + 1}"):
                    self._check_values(self.values_during((number,)))

    def _check_values(self, values: Values) -> None:
        self.mixing.weights(values)
        self.layers.check(self.parameters, values)
        strata = self.strata
        for name in sorted(self.used):
            # A city with no residents may divide by its population; it is refused only if met.
            wrong = ~np.isfinite(values[name]) & (values["population"] > 0)
            if wrong.any() and not any(map(self.parameters.missing, self.used)):
                raise ScenarioError(
                    f"parameters.{name}: its value in {self.cities[np.nonzero(wrong)[0][0]]!r} is "
                    "not a finite number. Check it for a division by zero, or a negative root."
                )
        for place, rate, pairs in self._rates():
            city, home = strata.pair_location[pairs, None], strata.pair_residence[pairs, None]
            age = np.arange(strata.shape[1])
            negative = rates.negative_where(rate, values, city=city, home=home, age=age)
            if negative.any():
                row = np.nonzero(negative + 0 * city)[0][0]
                raise ScenarioError(
                    f"{place}: the rate is negative in {self.cities[city[row, 0]]!r} "
                    f"(a factor of {negative[negative < 0][0]:g}). Change its parameters."
                )

    def __setattr__(self, name: str, value: Any) -> None:
        if "_sealed" in self.__dict__:
            raise AttributeError("a Scenario cannot be changed. Use with_values() for a copy.")
        super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return Scenario, (
            self._data,
            self.source,
            self.routes,
            self._given_notes,
            self.table_hashes,
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scenario) and (self is other or self.digest == other.digest)

    def __hash__(self) -> int:
        return hash((self.cities, self.states, self.duration, self.scale))

    def __repr__(self) -> str:
        return (
            f"<Scenario {self.title or self.source!r}: {len(self.cities)} cities, "
            f"{len(self.routes)} routes, {self.initial[self.strata.people].sum():,} people in "
            f"{', '.join(self.disease.people)}>"
        )

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Scenario":
        """Build a scenario from the keys of a file.

        Args:
            data: The keys, as `tomllib` or `to_dict` gives them. Paths in it start from the
                working directory.

        Returns:
            The checked scenario. Any fault raises `ScenarioError`.
        """
        return assemble(data, "scenario", Path())

    @classmethod
    def from_graph(
        cls,
        graph: "nx.Graph",
        *,
        city: Mapping[str, Any] | None = None,
        route: Mapping[str, Any] | None = None,
        **keys: Any,
    ) -> "Scenario":
        """Build a scenario on a networkx graph, with the file's other keys as arguments.

        Args:
            graph: Nodes carry a city's keys and edges a route's (`rate`, `return`, `states`), or
                a list of those under `routes`. An undirected edge is a route each way. Its
                `commuters` count only with `fixed=True`, on the edge or in `route`.
            city: The keys that a node lacks.
            route: The keys that an edge lacks.
            **keys: The rest of a scenario file, such as `duration` and `disease`.

        Returns:
            The checked scenario, whose cities are the nodes as text.
        """
        from abm.scenario.graph import read_graph

        with at("graph"):
            data, routes, notes = read_graph(graph, keys, city or {}, route or {})
        return assemble(data, "graph", Path(), notes, [routes])

    def to_dict(self) -> dict[str, Any]:
        """Return the whole scenario as plain data, with its tables written in.

        Returns:
            A new dictionary that `from_dict` turns back into this scenario.
        """
        routes = {"routes": list(self.routes.rows())} if len(self.routes) else {}
        return {"format": schema.FORMAT, **copy.deepcopy(self._data), **routes}

    def to_toml(self) -> str:
        """Write the scenario out, with its tables and without its comments.

        Returns:
            The text of a file that loads as this scenario.
        """
        import tomli_w

        return tomli_w.dumps(self.to_dict())

    @cached_property
    def digest(self) -> str:
        """A SHA-256 of the content, the same wherever the scenario was loaded from."""
        text = json.dumps([self.cities, self.to_dict()], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()

    @property
    def graph(self) -> "nx.DiGraph":
        """A new graph of the cities, with each pair's routes under its edge's `routes`."""
        from abm.scenario.graph import city_graph

        return city_graph(copy.deepcopy(self._data["cities"]), self.routes.rows())

    def _changed(self, data: Mapping[str, Any]) -> "Scenario":
        return Scenario(data, self.source, self.routes, self._given_notes, self.table_hashes)

    def locate(self, key: str) -> tuple[str, int | None]:
        """Split `NAME` or `CITY.NAME` into the name and the city's position."""
        names = [*self.parameters.names.parameters, *(f"initial.{s}" for s in self.states)]
        if "initial." in key:
            names += [f"initial.{state}.{age}" for state in self.states for age in self.ages]
        if key in names:
            return key, None
        for name in sorted(names, key=len, reverse=True):
            if key.endswith(f".{name}") and (city := key.removesuffix(f".{name}")) in self.cities:
                return name, self.cities.index(city)
        city, dot, name = key.rpartition(".")
        if (cut := key.find("initial.")) >= 0 and key[cut:].count(".") > 1:
            city, name = key[:cut].removesuffix("."), key[cut:]
            with at(f"{self.source}: {key}"):
                self.written_initial.cell(*name.split(".", 2)[1:])
        with at(self.source):
            if dot and name in names:
                raise unknown("city", city, self.cities)
            raise unknown("parameter", name, names)

    def value(self, key: str) -> float:
        """Look up a parameter that has a single value.

        Args:
            key: `NAME` or `CITY.NAME`.

        Returns:
            Its value. One that varies by city, age or time, or holds counts, is refused.
        """
        name, city = self.locate(key)
        if name in self.values and name not in self.parameters.written_out:
            array = self.values[name]
            found = np.unique(array if city is None or len(array) == 1 else array[city])
            if len(found) == 1:
                return float(found[0])
        raise ScenarioError(
            f"{self.source}: {key!r} has no single value. Name one city's parameter, as CITY.NAME,"
            " that does not vary by age or time and holds no count."
        )

    def contact_matrix(self, city: str | None = None, time: float = 0.0) -> np.ndarray:
        """Return the contacts as they are used: merged, balanced, weighted and added up.

        Args:
            city: Needed if the weights differ by city.
            time: When the weights are read. Interventions are left out.

        Returns:
            An array with a row for a person's age group and a column for the group that is met.
        """
        with at(self.source):
            if not self.layers:
                raise ScenarioError("there is no contact matrix. Add `contacts` to [ages].")
            if city not in (None, *self.cities):
                raise unknown("city", str(city), self.cities)
            cities = np.flatnonzero([city in (None, name) for name in self.cities])
            found = self.layers.total(self.parameters, self.values, cities, time)
            if (found != found[0]).any():
                raise ScenarioError("the contacts differ by city. Name one.")
        return found[0]

    def with_values(self, values: Mapping[str, float | str]) -> "Scenario":
        """Return a copy with parameters, `population` or `initial.STATE` changed.

        Args:
            values: Numbers or expressions by name. A bare name sets the value in every city;
                `CITY.NAME` sets it in one, and wins. `initial.STATE.GROUP` sets the count of one
                age group, in place of any count of that state that has no age.

        Returns:
            A new scenario, in which derived parameters and initial counts follow.

        Example:
            >>> import abm
            >>> abm.load("sir").with_values({"beta": "4 * gamma"}).value("beta")
            0.4
        """
        data = copy.deepcopy(self._data)
        cities = list(data["cities"].values())
        changes = [(*self.locate(key), schema.plain(value)) for key, value in values.items()]
        if unset := [name for name, _, value in changes if value is None]:
            raise ScenarioError(f"{self.source}: {unset[0]} cannot be None. Give it a number.")
        totals = {(name, city) for name, city, value in changes if value != 0}
        for name, city, _ in changes:
            if name.count(".") > 1 and (total := ".".join(name.split(".")[:2]), city) in totals:
                raise ScenarioError(f"{self.source}: {name} would replace {total}. Set only one.")
        for name, city, value in sorted(changes, key=lambda c: (c[1] is not None, "." in c[0][8:])):
            people = name == "population" or name.startswith("initial.")
            if people and "start" in data:
                raise ScenarioError(
                    f"{self.source}: [[start]] lists everyone, so {name} would have no effect. "
                    "Change it before choosing the start."
                )
            for table in cities if city is None else [cities[city]]:
                if name.startswith("initial."):
                    state, _, age = name.removeprefix("initial.").partition(".")
                    old = (initial := table.get("initial", {})).get(state)
                    new = {**(old if isinstance(old, dict) else {}), age: value} if age else value
                    table["initial"] = {**initial, state: new}
                elif people or city is not None:
                    table[name] = value
                else:
                    table.pop(name, None)
            if city is None and not people:
                data.setdefault("parameters", {})[name] = value
        replaced = {name for name, _, _ in changes}
        needed = [self.parameters.needs.get(name, set()) for name in replaced]
        if any(name.startswith("initial.") for name in replaced):
            needed += map(ex.parameter_names, self._initial_formulas())
        _declare(data, set().union(*needed))
        return self._changed(data)

    def scaled(self, factor: float) -> "Scenario":
        """Return a copy with `factor` times the people and the same ODE per head.

        Args:
            factor: More than 0. Vectors and reservoirs are multiplied too.

        Returns:
            A new scenario, whose `scale` is this one's times `factor`.
        """
        if not 0 < factor < math.inf:
            raise ScenarioError(f"the scale {quoted(factor)} cannot be used. Make it more than 0.")
        return self._changed(self._data | {"scale": self.scale * float(factor)})

    def with_duration(self, duration: float) -> "Scenario":
        """Return a copy that ends at another time."""
        return self._changed(self._data | {"duration": duration})

    def with_kernel(self, kernel: str) -> "Scenario":
        """Return a copy whose exact runs use another kernel, and so draw other histories."""
        return self._changed(self._data | {"kernel": kernel})

    def starting_from(self, counts: ArrayLike) -> "Scenario":
        """Return a copy that starts with these people in each stratum, rounded by residence."""
        amounts = np.maximum(np.asarray(counts, dtype=float).reshape(self.strata.size), 0)
        return self._changed(self._data | {"start": start_rows(amounts / self.scale, self.strata)})

    def without(self, *keys: str) -> "Scenario":
        """Return a copy without some sections, such as `interventions`. `noise` becomes 1."""
        data = copy.deepcopy({key: value for key, value in self._data.items() if key not in keys})
        if "noise" in keys and self.noise:
            data.setdefault("parameters", {}).update(dict.fromkeys(self.noise, 1))
        _declare(data, self.used)
        return self._changed(data)

    def keeping(self, numbers: Collection[int]) -> "Scenario":
        """Return a copy with only some of the interventions, counted from 0."""
        data = copy.deepcopy(self._data)
        data["interventions"] = [data["interventions"][number] for number in sorted(numbers)]
        _declare(data, self.used)
        return self._changed(data)

    def periods(self) -> Iterator[interventions.Period]:
        """Yield the stretches of time between timed interventions, from time 0."""
        return interventions.periods(self.interventions)

    def values_during(
        self, active: Sequence[interventions.Active], first: Sequence[Override] = ()
    ) -> Values:
        """Return the parameters while the `active` interventions apply, after those `first`."""
        overrides = interventions.overrides(self.interventions, active)
        return self.parameters.resolve([*first, *overrides]) if overrides or first else self.values

    def require_timed(self, what: str, fix: str, sizes: str = "counts") -> None:
        """Refuse triggers, which `what` cannot follow, and moves whose `sizes` read too much.

        That is any "counts", only "infections", or "" to allow every size.
        """
        for number, item in enumerate(self.interventions):
            reads = (
                {"counts": m.reads_counts, "infections": m.reads_infections} for m in item.moves
            )
            if item.trigger or any(own.get(sizes) for own in reads):
                keys = "`when` or `release`" if item.trigger else f"a size that reads {sizes}"
                raise ScenarioError(
                    f"{self.source}: interventions #{number + 1} has {keys}, which {what} cannot "
                    f"follow. {fix}"
                )

    @cached_property
    def timed(self) -> bool:
        """Whether any rate uses `t` or a series."""
        return any(ex.is_timed(rate) for _, rate, _ in self._rates())

    @cached_property
    def last_import(self) -> float:
        """The time after which a case can come only from a case; -inf if that is always so."""
        rules, compartments = self.disease.rules, self.disease.compartments
        infections = {
            rule.rate
            for rule in rules
            if (rule.infection or rule.shedding)
            and (rule.source is None or compartments[rule.source][0] not in self.infected)
        }

        def imports(overrides: Sequence[Override]) -> bool:
            values = self.parameters.resolve(overrides) if overrides else self.values
            return not all(rates.needs_cases(rate, self.infected, values) for rate in infections)

        return interventions.last_import(self.interventions, imports)


def _declare(data: dict[str, Any], names: Collection[str]) -> None:
    """Keep city keys whose only use has been taken away from looking like misspellings."""
    for name in sorted({*names} - {"population"}):
        if given := [city[name] for city in data["cities"].values() if name in city]:
            data.setdefault("parameters", {}).setdefault(name, given[0])


def assemble(
    data: Any,
    source: str,
    folder: Path,
    notes: Sequence[str] = (),
    routes: Sequence[RouteTable] = (),
) -> Scenario:
    """Build a scenario from a file's keys, reading the tables that they name from `folder`."""
    with at(source):
        data = schema.plain(data)
        schema.check_format(data)
        expansion = expand(data, folder)
    notes, hashes = [*notes, *expansion.folder.notes], expansion.folder.hashes
    with expansion.naming_rows():
        return Scenario(expansion.data, source, [*routes, *expansion.routes], notes, hashes)
