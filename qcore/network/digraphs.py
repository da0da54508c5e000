"""Between a model's tables and a directed graph of NetworkX."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.network.attributes import (
    LINK_ATTRIBUTES,
    STATION_ATTRIBUTES,
    add_link,
    flattened,
    station_table,
)
from qcore.network.fields import MAX_STATIONS, fault
from qcore.network.labels import names_of

_OF_THE_WHOLE = ("name", "population", "time", "classes")
# A node's edges have one order, that of its routes. Its other targets may need their own, since
# a seeded simulation and a saved file depend on it.
_ORDERS = {"overflow_order": "overflow", "abandon_order": "abandon"}
_OF_EDGES = (*LINK_ATTRIBUTES, *_ORDERS)


def model_from_digraph(graph: Any, ignore: Any) -> dict[str, Any]:
    """The graph in the schema of a model file, not yet checked."""
    if not isinstance(graph, check.extra("networkx", "networkx").Graph):
        raise ModelError(f"expected a graph of NetworkX, not {check.show(graph)}")
    if not graph.is_directed():
        raise ModelError(
            "the graph is undirected, but a route has a direction; "
            "pass graph.to_directed() if jobs go both ways"
        )
    ignored = [ignore] if isinstance(ignore, str) else ignore
    if not isinstance(ignored, Collection):
        raise ModelError(f"ignore must be a list of attributes, not {check.show(ignore)}")
    check.count(len(graph), "the number of stations", least=0, most=MAX_STATIONS)
    names = dict(zip(graph, names_of(list(graph), "the graph's nodes"), strict=True))
    # NetworkX reads the defaults of a GraphML file, but leaves it to us to apply them.
    of_nodes, of_edges = (_defaults(graph, key) for key in ("node_default", "edge_default"))
    tables = {}
    for node, given in graph.nodes(data=True):
        name = names[node]
        attributes = _known(of_nodes | given, STATION_ATTRIBUTES, ignored, name)
        tables[name] = station_table(name, attributes)
    places: dict[tuple[str, str], dict[str, Any]] = {}
    for source, target, given in graph.edges(data=True):
        ends = names[source], names[target]
        attributes = _known(of_edges | given, _OF_EDGES, ignored, *ends)
        for attribute, key in _ORDERS.items():
            if attribute in attributes:
                places.setdefault((ends[0], key), {})[ends[1]] = attributes.pop(attribute)
        add_link(tables, *ends, attributes)
    for (name, key), given in places.items():
        _reorder(tables[name], name, key, given)
    whole = {k: graph.graph[k] for k in _OF_THE_WHOLE if k in graph.graph and k not in ignored}
    return whole | {"stations": tables}


def _reorder(table: dict[str, Any], name: str, key: str, given: Mapping[str, Any]) -> None:
    """Targets without a place go last."""
    try:
        places = {target: check.number(x, f"{key}_order") for target, x in given.items()}
    except ModelError as error:
        raise fault(name, key, error) from None
    if isinstance(links := table.get(key), dict):
        table[key] = dict(sorted(links.items(), key=lambda link: places.get(link[0], math.inf)))


def _defaults(graph: Any, key: str) -> dict[str, Any]:
    defaults = graph.graph.get(key)
    return defaults if isinstance(defaults, dict) else {}


def _known(
    given: Mapping[Any, Any],
    known: Collection[str],
    ignored: Collection[Any],
    station: str,
    target: str | None = None,
) -> dict[str, Any]:
    kept = {key: value for key, value in given.items() if key not in ignored}
    for key in kept:
        if key not in known:
            edge = "" if target is None else f" on the edge to {target!r}"
            hint = f"{check.suggestion(key, known)} (ignore=[{check.show(key)}] passes over it)"
            error = fault(station, None, f"unknown attribute {check.show(key)}{edge}; {hint}")
            error.key = str(key)
            raise error
    return kept


def digraph_of(whole: Mapping[str, Any], stations: Iterable[tuple[str, Mapping[str, Any]]]) -> Any:
    """A graph from the keys of a whole model, and each station's name and values."""
    graph, edges = check.extra("networkx", "networkx").DiGraph(**whole), []
    for name, values in stations:
        attributes, links = flattened(values)
        for attribute, key in _ORDERS.items():
            targets = [target for target, shares in links.items() if key in shares]
            if targets and targets != list(values[key]):
                for place, target in enumerate(values[key]):
                    links[target][attribute] = place
        graph.add_node(name, **attributes)
        edges += [(name, target, shares) for target, shares in links.items()]
    graph.add_edges_from(edges)
    return graph
