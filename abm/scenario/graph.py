"""Between a scenario's cities and routes and a networkx graph."""

import dataclasses
from collections.abc import Collection, Iterable, Mapping
from numbers import Real
from typing import Any

import networkx as nx

from abm.errors import ScenarioError, at, place_in, quoted
from abm.scenario import schema
from abm.scenario.routes import RouteTable
from abm.scenario.tabulated.cities import names_behind, names_in, overlaid
from abm.scenario.tabulated.columns import misspelt

_ROUTE_KEYS = ("rate", "return", "states")


def city_graph(cities: Mapping[str, Any], routes: Iterable[dict[str, Any]]) -> nx.DiGraph:
    """Return the graph whose nodes hold the cities' keys and whose edges list their routes."""
    graph = nx.DiGraph()
    graph.add_nodes_from(cities.items())
    for route in routes:
        ends = route.pop("from"), route.pop("to")
        if not graph.has_edge(*ends):
            graph.add_edge(*ends, routes=[])
        graph.edges[ends]["routes"].append(
            route | {"fixed": True} if "commuters" in route else route
        )
    return graph


def read_graph(
    graph: nx.Graph, keys: Mapping[str, Any], city: Mapping[str, Any], route: Mapping[str, Any]
) -> tuple[dict[str, Any], RouteTable, list[str]]:
    """Return the keys with any graph's cities added, its routes, and notes on what is unused.

    Nodes are named by `str`. `city` and `route` are defaults for every node and edge.
    """
    if not isinstance(graph, nx.Graph):
        raise ScenarioError(f"{quoted(graph)} is not a networkx graph. Give one.")
    if twice := sorted({"cities", "routes", "tables"} & set(keys)):
        raise ScenarioError(f"the graph takes the place of `{twice[0]}`. Remove that argument.")
    nodes = {str(node): attributes for node, attributes in graph.nodes(data=True)}
    if len(nodes) < len(graph):
        raise ScenarioError("two nodes have the same name as text. Relabel them.")
    notes = []
    if loops := nx.number_of_selfloops(graph):
        notes.append(f"Left out {loops:,} edges from a node to itself.")
    edges = [
        (str(origin), str(destination), attributes)
        for a, b, edge in graph.edges(data=True)
        if a != b
        for origin, destination in ([(a, b)] if graph.is_directed() else [(a, b), (b, a)])
        for attributes in _listed_routes(edge)
    ]
    # Graphs often hold a census's `commuters` as data, so it takes `fixed` to make them people.
    route = {"fixed": "commuters" in route, **route}
    given = [{**route, **attributes} for _, _, attributes in edges]
    fixed = any(_is_fixed(keys) for keys in given)
    if route["fixed"] and edges and not fixed:
        raise ScenarioError("`fixed` is for edges with `commuters`, and none has any. Add them.")
    known_keys = _ROUTE_KEYS + ("commuters", "fixed") * fixed
    notes += _unused("edge", [attributes for _, _, attributes in edges], known_keys)
    if fixed and (idle := sum("commuters" in keys and not _is_fixed(keys) for keys in given)):
        notes.append(f"Nothing uses the `commuters` of {idle:,} edges, which are not `fixed`.")
    routes, places = [], []
    for origin, destination, attributes in edges:
        places.append(f"{origin!r} to {destination!r}")
        own = route | {key: attributes[key] for key in known_keys if key in attributes}
        if not _is_fixed(own):
            own.pop("commuters", None)
        del own["fixed"]
        with at(place_in("edge", places[-1])):
            written = schema.plain({**own, "from": origin, "to": destination})
            routes.append(schema.validate(schema.Route, written))
    table = dataclasses.replace(RouteTable.of(routes), source="edge", lines=places)
    data = schema.plain(keys)
    known = {
        "population",
        "initial",
        "lat",
        "lon",
        "mobility",
        *names_in([data, city, table.rate, table.back]),
    }
    known.update(data["parameters"] if isinstance(data.get("parameters"), dict) else ())
    if "ages" in data and any(
        not isinstance(n.get("shares", ""), str | Real) for n in nodes.values()
    ):
        known.add("shares")
    known = names_behind(known, nodes.values())
    notes += _unused("node", nodes.values(), known)
    data["cities"] = {
        name: overlaid(city, {key: value for key, value in node.items() if key in known})
        for name, node in nodes.items()
    }
    return data, table, notes


def _is_fixed(keys: Mapping[str, Any]) -> bool:
    return "commuters" in keys and keys["fixed"] in (True, "true")


def _listed_routes(edge: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    if "routes" not in edge:
        return [edge]
    routes = edge["routes"]
    if not isinstance(routes, list | tuple) or not all(isinstance(r, Mapping) for r in routes):
        raise ScenarioError(f"an edge's `routes` is {quoted(routes)}. Give a list of dicts.")
    shared = {key: value for key, value in edge.items() if key != "routes"}
    return [{**shared, **route} for route in routes]


def _unused(kind: str, parts: Iterable[Mapping[Any, Any]], known: Collection[str]) -> list[str]:
    """Refuse an attribute that looks like a misspelt key, and note the others."""
    unused = sorted({str(key) for part in parts for key in part if key not in known})
    for name in unused:
        if key := misspelt(name, known):
            raise ScenarioError(
                f"nothing uses the {kind} attribute {quoted(name)}. Did you mean {key!r}? "
                "Rename or remove it."
            )
    return [f"Nothing uses the {kind} attribute {quoted(name)}." for name in unused]
