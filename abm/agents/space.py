"""The cities as a Mesa network, which reads the run when asked and costs an event nothing."""

import inspect
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import networkx as nx
from mesa.discrete_space import Network

from abm.agents.person import Person

if TYPE_CHECKING:
    from abm.agents.model import EpidemicModel


class _Present:
    """Stands for a cell's list of agents: the people who are in a city now."""

    def __init__(self, model: "EpidemicModel", city: int) -> None:
        self.model, self._city = model, city

    def copy(self) -> list[Person]:
        return self.model.roster.present_in(self._city)

    def __iter__(self) -> Iterator[Person]:
        return iter(self.copy())

    def __len__(self) -> int:
        return len(self.copy())

    def append(self, agent: Any) -> None:
        raise TypeError("a city's cell holds only people. To move one, set their `location`.")

    remove = append


def city_network(model: "EpidemicModel") -> Any:
    """Return the cities, joined wherever there is a route or mixing in either direction.

    Mesa draws only nodes that are numbers, so a city is its position in `scenario.cities`.
    """
    scenario, graph = model.scenario, nx.Graph()
    graph.add_nodes_from((number, {"name": name}) for number, name in enumerate(scenario.cities))
    row, column, weight = scenario.mixing.weights(scenario.values)
    mixed = (weight != 0) & (row != column)
    for ends in (
        (scenario.routes.origin, scenario.routes.destination),
        (row[mixed], column[mixed]),
    ):
        graph.add_edges_from(zip(ends[0].tolist(), ends[1].tolist(), strict=True))
    options = {}
    if "layout" in inspect.signature(Network).parameters:  # whose default is slow and unseeded
        places = [scenario.coordinates.get(name, ())[::-1] for name in scenario.cities]
        options["layout"] = dict(enumerate(places)) if all(places) else nx.circular_layout(graph)
    space = Network(graph, random=model.random, **options)
    for number in graph:
        space[number]._agents = _Present(model, number)
        space[number].properties["name"] = scenario.cities[number]
    del space.all_cells  # made while the cells had lists of their own
    return space
