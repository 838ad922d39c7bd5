"""From published travel to routes: match its places with the cities, and find its rates."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from abm import limits
from abm.errors import ScenarioError, at, quoted, unknown
from abm.scenario.initial import apportion
from abm.scenario.routes import RouteTable
from abm.scenario.slips import Slip
from abm.scenario.tabulated import keys
from abm.scenario.tabulated.flows import Flows, objects, setting
from abm.tables.totals import says_total

_FILE_KEYS = {*keys.File.model_fields, "rows", "add_repeats"}
_GRAVITY_KEYS = {"distance_exponent", "population_exponent"}
_MODEL_KEYS = {"per_person", "nearest", *_GRAVITY_KEYS}


def check_settings(flows: Flows) -> None:
    """Refuse a setting that would have no effect, and a count that lacks one."""
    section, kind = flows.section, flows.kind
    idle = {None: _MODEL_KEYS, "gravity": _FILE_KEYS, "radiation": _FILE_KEYS | _GRAVITY_KEYS}
    unused = idle[section.model] | {"share_of_day", "per"}
    unused -= {"share_of_day"} if kind == "commuters" else {"per"} if kind == "trips" else set()
    if given := sorted(unused & section.model_fields_set):
        origin = f"the {section.model} model" if section.model else "a file"
        raise ScenarioError(f"`{given[0]}` has no effect on {kind} from {origin}. Remove it.")
    if section.fixed and kind != "commuters":
        raise ScenarioError(
            f"`fixed` is for a count of commuters, and this table holds {kind}. Remove it, or set "
            'kind = "commuters".'
        )
    if kind == "commuters" and section.share_of_day is None and None in set(flows.each):
        raise ScenarioError("commuters need the share of time spent away. Add `share_of_day`.")
    for back in set(flows.back) if kind != "rate" else ():
        if (
            (back is None and kind != "trips")
            or isinstance(back, str)
            or (back or 0) < 0
            or back == 0
        ):
            raise ScenarioError(
                f"{flows.place(flows.back.tolist().index(back))}: a count of {kind} needs the mean "
                "length of a visit. Give `stay` as a number above 0."
            )


def matched(
    flows: Flows,
    cities: Collection[str],
    renamed: Mapping[str, str | None],
    share: Callable[[str], float],
    notes: list[str],
) -> Flows:
    """Return flows between the cities as merged and dropped.

    `share` gives a place's share of the people in the city that it is merged into.
    """
    if flows.section.add_repeats:
        flows = _added(flows)
    elif flows.kind != "rate" or renamed:
        _refuse_repeats(flows)
    if renamed:
        flows = flows.rows(np.arange(len(flows.origin)))
        if flows.kind == "rate":
            weights = {
                name: share(name)
                for name in set(flows.origin).intersection(renamed.keys() | renamed.values())
            }
            rates = zip(flows.amount, flows.origin, strict=True)
            flows.amount = objects([_times(weights.get(name, 1), rate) for rate, name in rates])
        for ends in (flows.origin, flows.destination):
            ends[:] = [renamed.get(name, name) for name in ends]
        dropped = np.array(
            [None in ends for ends in zip(flows.origin, flows.destination, strict=True)], dtype=bool
        )
        inner = (flows.origin == flows.destination) & ~dropped
        for rows, why in ((dropped, "to or from a dropped place"), (inner, "within a merged city")):
            if rows.any():
                notes.append(f"{Path(flows.source).name}: left out {rows.sum():,} rows {why}.")
        flows = _added(flows.rows(~(dropped | inner)))
    named = set(flows.origin) | set(flows.destination)
    if totals := set(filter(says_total, named.difference(cities))):
        pairs = zip(flows.origin, flows.destination, strict=True)
        flows = flows.rows(np.array([totals.isdisjoint(pair) for pair in pairs]))
        named = set(flows.origin) | set(flows.destination)
        listed = ", ".join(map(quoted, sorted(totals)))
        notes.append(f"{Path(flows.source).name}: left out the totals, to or from {listed}.")
    if strangers := named.difference(cities):
        raise _mismatch(flows, strangers, [city for city in cities if city not in named], cities)
    return flows


def _times(weight: float, rate: float | str) -> float | str:
    if weight == 1:
        return rate
    return f"{weight!r} * ({rate})" if isinstance(rate, str) else weight * rate


def _identities(flows: Flows) -> list[tuple[Any, ...]]:
    columns = flows.origin, flows.destination, flows.back, flows.states, flows.each
    return list(zip(*columns, strict=True))


def _refuse_repeats(flows: Flows) -> None:
    first: dict[tuple[Any, ...], int] = {}
    for row, identity in enumerate(_identities(flows)):
        if first.setdefault(identity, row) != row:
            raise ScenarioError(
                f"{flows.place(row)}: duplicate route from {identity[0]!r} to {identity[1]!r}, "
                f"also at {flows.place(first[identity])}. Remove one, or set add_repeats = true."
            )


def _added(flows: Flows) -> Flows:
    """Add up the rows that differ only in their amount."""
    first: dict[tuple[Any, ...], int] = {}
    amounts = flows.amount.tolist()
    for row, identity in enumerate(_identities(flows)):
        if (kept := first.setdefault(identity, row)) != row:
            a, b = amounts[kept], amounts[row]
            amounts[kept] = f"{a} + {b}" if isinstance(a, str) or isinstance(b, str) else a + b
    rows = np.array(list(first.values()), dtype=int)
    added = flows.rows(rows)
    added.amount = objects(amounts)[rows].astype(flows.amount.dtype)
    return added


def _mismatch(
    flows: Flows, strangers: set[str], unvisited: list[str], cities: Collection[str]
) -> ScenarioError:
    ends = enumerate(zip(flows.origin, flows.destination, strict=True))
    row, name = next((row, name) for row, pair in ends for name in pair if name in strangers)
    cause = str(unknown("city", name, unvisited or cities))
    if padded := [city for city in cities if city.lstrip("0") == name.lstrip("0")]:
        cause = f"unknown city {name!r}. Did you mean {padded[0]!r}? A leading zero was lost."
    if len(strangers) > 1:
        cause += f" {len(strangers)} places are not among the cities: {quoted(sorted(strangers))}."
    if unvisited:
        cause += f" These cities are not in this table: {quoted(unvisited)}."
    return ScenarioError(
        f"{flows.place(row)}: {cause} Correct the name, join places with `merge` in [tables], "
        "or leave them out with `drop`."
    )


def route_tables(
    tables: Sequence[Flows],
    written: RouteTable,
    population: Callable[[str], float],
    notes: list[str],
) -> list[RouteTable]:
    """Return routes whose rates, once travel has settled, give back the counts in the tables.

    `written` are the scenario's other routes, whose commuters take none of these trips.
    """
    tables = [flows if flows.kind == "rate" else flows.rows(flows.amount > 0) for flows in tables]
    fixed = [_fixed_routes(flows, notes) for flows in tables if flows.section.fixed]
    drawn = [flows for flows in tables if not flows.section.fixed]
    trips = [None if flows.kind == "rate" else _trips(flows) for flows in drawn]
    away: dict[str, float] = Counter()  # type: ignore[assignment]
    for flows, counts in zip(drawn, trips, strict=True):
        if counts is not None:
            for name, count, back in zip(flows.origin, counts.tolist(), flows.back, strict=True):
                away[name] += count / back if back else 0.0
    at_home = {name: population(name) - people for name, people in away.items()}
    commuters = _commuters_by_city([*fixed, written])
    routes = []
    for flows, counts in zip(drawn, trips, strict=True):
        rates = flows.amount
        if counts is not None:
            # Fixed commuters take no other round trip, but do move house.
            starts = zip(flows.origin, flows.back, strict=True)
            staying = np.array([at_home[n] - (commuters[n] if back else 0) for n, back in starts])
            if (full := staying <= 0).any():
                name = flows.origin[full.argmax()]
                besides = f", besides {commuters[name]:,.0f} commuters" * bool(commuters[name])
                raise ScenarioError(
                    f"{flows.place(int(full.argmax()))}: travel from {name!r} keeps "
                    f"{away[name]:,.0f} people away{besides}, but only {population(name):,.0f} "
                    "live there. Check the `kind` of count, its unit of time, the `stay` and the "
                    "population."
                )
            rates = counts / staying
            if None in set(flows.back):
                notes.append(f"{Path(flows.source).name}: a trip with no `stay` is a house move.")
        routes.append(_table(flows, rates, objects([None] * len(rates))))
    notes += _too_many_commuters(drawn, population)
    return routes + fixed


def _table(flows: Flows, rates: np.ndarray, commuters: np.ndarray) -> RouteTable:
    columns = flows.origin, flows.destination, rates, flows.back, flows.states, commuters
    return RouteTable(flows.source, *(column.tolist() for column in (*columns, flows.lines)))


def _fixed_routes(flows: Flows, notes: list[str]) -> RouteTable:
    """Return routes on which each commuter is away for `share_of_day`, or has the table's rate."""
    rates, amount = flows.each, flows.amount.astype(float)
    if flows.section.share_of_day is not None:
        with at("tables.routes"):
            if (share := setting(flows.section, "share_of_day", 1)) == 1:
                raise ScenarioError("share_of_day: commuters would never be home. Use less than 1.")
        rates = flows.back.astype(float) * share / (1 - share)
    limits.require(amount.sum(), limits.PEOPLE, "commuters", "Use fewer.")
    people = apportion(amount, np.unique(flows.origin, return_inverse=True)[1])
    if (people != amount).any():
        notes.append(f"{Path(flows.source).name}: rounded the commuters to whole people.")
    return _table(flows.rows(people > 0), rates[people > 0], people[people > 0])


def _commuters_by_city(tables: Sequence[RouteTable]) -> dict[str, float]:
    """Add up each city's fixed commuters. Routes with the same ends have the same people."""
    counts: dict[tuple[str, str], float] = {}
    for table in tables:
        rows = zip(table.origin, table.destination, table.commuters, strict=True)
        counts |= {(home, work): count for home, work, count in rows if count}
    totals: dict[str, float] = defaultdict(float)
    for (home, _), count in counts.items():
        totals[home] += count
    return totals


def _too_many_commuters(tables: Sequence[Flows], population: Callable[[str], float]) -> list[str]:
    """Note a city with more commuters than residents, which a short day away would hide."""
    commuters: dict[str, float] = defaultdict(float)
    sources = {}
    for flows in (flows for flows in tables if flows.kind == "commuters"):
        for name, count in zip(flows.origin, flows.amount.tolist(), strict=True):
            commuters[name] += count
            sources[name] = flows.source
    over = [name for name, count in commuters.items() if count > population(name) * (1 + 1e-9)]
    return [
        Slip(
            f"{Path(sources[name]).name}: {commuters[name]:,.0f} people commute from {name!r}, but "
            f"only {population(name):,.0f} live there"
            + f", and {len(over) - 1:,} more cities are like it"
            * (len(over) > 1)
            + ". Check that `from` is the home, that the counts are people and not trips, and "
            "the population."
        )
        for name in over[:1]
    ]


def _trips(flows: Flows) -> np.ndarray:
    """Return departures per unit of time, which match returns once travel has settled."""
    section = flows.section
    with at("tables.routes"):
        if flows.kind == "trips":
            return flows.amount / (1 if section.per is None else setting(section, "per"))
        share = setting(section, "share_of_day", 1) if flows.kind == "commuters" else 1
    return flows.amount * share * flows.back.astype(float)
