"""Between a scenario's cities and routes and a networkx graph."""

from collections.abc import Iterable, Mapping
from typing import Any

import networkx as nx

from abm.errors import ScenarioError


def city_graph(cities: Mapping[str, Any], routes: Iterable[dict[str, Any]]) -> nx.DiGraph:
    """Return the graph whose nodes hold the cities' keys and whose edges list their routes."""
    graph = nx.DiGraph()
    graph.add_nodes_from(cities.items())
    for route in routes:
        ends = route.pop("from"), route.pop("to")
        if not graph.has_edge(*ends):
            graph.add_edge(*ends, routes=[])
        graph.edges[ends]["routes"].append(route)
    return graph


def graph_sections(graph: nx.Graph) -> dict[str, Any]:
    """Return the `cities` and `routes` of any kind of graph. Nodes are named by `str`."""
    cities = {str(node): keys for node, keys in graph.nodes(data=True)}
    if len(cities) < len(graph):
        raise ScenarioError("two nodes have the same name as text. Relabel them.")
    routes = [
        {"from": str(origin), "to": str(destination), **route}
        for a, b, keys in graph.edges(data=True)
        for origin, destination in ([(a, b)] if graph.is_directed() else [(a, b), (b, a)])
        for route in (keys["routes"] if set(keys) == {"routes"} else [keys])
    ]
    return {"cities": cities, "routes": routes}
