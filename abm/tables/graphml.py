"""Read the nodes or the edges of a GraphML file as a table."""

import io
import unicodedata
import warnings
from typing import Any

from abm.errors import ScenarioError
from abm.tables.numbers import unambiguous
from abm.tables.table import Table
from abm.tables.text import tidy


def read_graphml(raw: bytes, source: str, edges: bool) -> Table:
    """Return a row a node, named in `city`, or a row an edge and direction, in `from` and `to`.

    Nodes are named by their `city`, `name` or `label` if each has its own, or else by their id.
    """
    graph = _graph(raw)
    nodes = {node: graph.graph["node_default"] | keys for node, keys in graph.nodes(data=True)}
    names, label = {node: _text(node) for node in nodes}, ""
    for key in ("city", "name", "label"):
        labels = {node: _text(keys.get(key, "")) for node, keys in nodes.items()}
        if len(set(labels.values()) - {""}) == len(nodes):
            names, label = labels, key
            break
    if edges:
        rows = [
            graph.graph["edge_default"] | keys | {"from": names[a], "to": names[b]}
            for one, two, keys in graph.edges(data=True)
            for a, b in dict.fromkeys(
                [(one, two), (one, two) if graph.is_directed() else (two, one)]
            )
        ]
        places = [f"edge {row['from']!r} to {row['to']!r}" for row in rows]
    else:
        rows = [keys | {"city": names[node]} for node, keys in nodes.items()]
        places = [f"node {row['city']!r}" for row in rows]
    if not rows:
        raise ScenarioError(f"the graph has no {'edges' if edges else 'nodes'}. Add them.")
    skipped = "id" if edges else label.removeprefix("city")
    columns = dict.fromkeys(key for row in rows for key in row if key != skipped)
    return Table(
        source, {key: [_text(row.get(key, "")) for row in rows] for key in columns}, places
    )


def _graph(raw: bytes) -> Any:
    import networkx as nx

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about keys with no type, which are read as text
            return nx.read_graphml(io.BytesIO(raw), force_multigraph=True)
    except Exception as error:  # networkx lets through whatever a damaged element raises
        raise ScenarioError(f"this is not valid GraphML: {error}. Export it again.") from None


def _text(value: Any) -> str:
    if isinstance(value, float):
        return unambiguous(value)
    return tidy(unicodedata.normalize("NFC", str(value)))
