"""The stations that stand for a JMT model's nodes."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from qcore._warnings import warn
from qcore.errors import ModelError
from qcore.io.jmt.laws import Table
from qcore.io.jmt.nodes import Node, State
from qcore.io.jmt.queues import BLOCKING, FREED_PLACE, Queue
from qcore.io.jmt.replayer import replayed
from qcore.io.jmt.routers import Moves, fold, moves_from, switch_then_route
from qcore.network.process_schema import process_from_dict

# What takes no time in JMT, but must hold jobs, is this much faster than the rest.
_NEGLIGIBLE = 1e6
_NEWER_KEYS = {"discipline", "speeds", "patience", "routing", "classes"}
_INSTANT = "instant"


def _warn(name: str, message: str) -> None:
    warn(f"JMT node {name!r}: {message}")


def _is_poisson(arrivals: Table) -> bool:
    return set(arrivals) == {"rate"} and isinstance(arrivals["rate"], float)


class Translation:
    """``tables`` holds each station's own keys, and ``by_class`` those of its classes.

    ``holders`` are the nodes in which blocked jobs may wait, and ``chosen`` the targets of rules.
    """

    def __init__(
        self,
        nodes: Mapping[str, Node],
        queues: Mapping[str, Queue],
        moves: Moves,
        classes: Mapping[str, Table],
        folder: Path,
    ) -> None:
        self.nodes, self.queues, self.classes, self.folder = nodes, queues, classes, folder
        self.moves = {state: dict(exits) for state, exits in moves.items()}
        self.blocking = {name for name, queue in queues.items() if "when_full" in queue.table}
        self.tables: dict[str, Table] = {}
        self.by_class: dict[str, dict[str, Table]] = defaultdict(lambda: defaultdict(dict))
        self.holders: set[str] = set()
        self.chosen: set[str] = set()

    def stations(self) -> dict[str, Table]:
        if len(self.classes) == 1:
            self._keep_unreached()
        self._fold_routers()
        for name in self._kept():
            self._describe(name)
        for name, node in self.nodes.items():
            if node.role == "source" and name in self.tables:
                self._attach(node)
        exits: dict[str, dict[str, dict[State, float]]] = defaultdict(dict)
        for (name, c), own in self.moves.items():
            exits[name][c] = own
        for name in list(self.tables):
            self._route(name, exits[name])
        self._warn_of_blocking(exits)
        return self._finished()

    def _keep_unreached(self) -> None:
        (c,) = self.classes
        unreached = [(name, c) for name in self.queues if (name, c) not in self.moves]
        for state, exits in moves_from(unreached, self.nodes, ()).items():
            if state in unreached:
                kept = {s: p for s, p in exits.items() if s[0] in self.queues}
                self.moves[state] = {
                    s: p for s, p in kept.items() if self.nodes[s[0]].role != "source"
                }

    def _takes_time(self, name: str) -> bool:
        visits = self.queues[name].visits if self.nodes[name].role == "station" else ()
        return any(visit.time is not None for visit in visits)

    def _rule(self, name: str, c: str) -> str:
        """That by which a job that came in class c goes on."""
        if name not in self.nodes:
            return "random"
        visits = self.nodes[name].visits
        return next(
            (r for new in visits[c].switches or [c] if (r := visits[new].rule) != "random"),
            "random",
        )

    def _fold_routers(self) -> None:
        """But for those where blocked jobs wait, a rule applies or leads, or a class counts."""
        kept = {table.get("reference") for table in self.classes.values() if len(self.classes) > 1}
        for (name, c), exits in self.moves.items():
            targets = {target for target, _ in exits}
            if name in self.blocking or targets & self.blocking:
                self.holders.add(name)
            if self._rule(name, c) != "random":
                kept.add(name)
                self.chosen |= targets
        kept |= self.holders | self.chosen
        passive = (n for n in self.queues if self.nodes[n].role in ("router", "station"))
        fold(
            self.moves,
            {name for name in passive if name not in kept and not self._takes_time(name)},
        )

    def _kept(self) -> list[str]:
        reached = {name for name, _ in self.moves}
        # A sink among the targets of a rule takes its turn, so it stays, as a router.
        names = [
            n
            for n, node in self.nodes.items()
            if n in reached and (node.role != "sink" or n in self.chosen)
        ]
        if len(self.classes) == 1:
            first = next(iter(self.classes.values())).get("reference")
            names.sort(key=lambda name: name != first)
        return names

    def _describe(self, name: str) -> None:
        node, serves = self.nodes[name], self._takes_time(name)
        self.tables[name] = dict(self.queues[name].table) if serves or name in self.holders else {}
        for note in self.queues[name].notes:
            _warn(name, note)
        for c, visit in node.visits.items():
            if (name, c) not in self.moves:
                continue
            time = visit.time and replayed(visit.time, self.folder)
            own = self.by_class[name][c]
            if node.role == "source":
                own["arrivals"] = time
            own["service"] = time if serves else None
            if visit.patience and serves:
                own["patience"] = replayed(visit.patience, self.folder)
            if time and time.get("type") in ("map", "mmpp") and "servers" in self.tables[name]:
                _warn(
                    name, "its servers share one correlated process in JMT; here each has its own"
                )

    def _attach(self, source: Node) -> None:
        """Give the arrivals to the source's targets if that is exact; else it stays a router."""
        given = []
        for c, own in self.by_class[source.name].items():
            exits, arrivals = self.moves[source.name, c], own["arrivals"]
            if self._rule(source.name, c) != "random" or (
                len(exits) > 1 and not _is_poisson(arrivals)
            ):
                return
            for (target, new), share in exits.items():
                taken = target not in self.tables or "arrivals" in self.by_class[target][c]
                if taken or new != c or target in self.blocking:
                    return
                given.append(
                    (
                        target,
                        c,
                        {"rate": arrivals["rate"] * share} if _is_poisson(arrivals) else arrivals,
                    )
                )
        for target, c, arrivals in given:
            self.by_class[target][c] = {"arrivals": arrivals, **self.by_class[target][c]}
        del self.tables[source.name]

    def _router(
        self, wanted: str, exits: dict[str, dict[State, float]], rule: str = "random"
    ) -> str:
        """A further station, which takes no time."""
        while wanted in self.nodes or wanted in self.tables:
            wanted += "_"
        self.tables[wanted] = {}
        for c in exits:
            self.by_class[wanted][c]["service"] = None
        self._write_routes(wanted, exits, rule)
        return wanted

    def _route(self, name: str, exits: dict[str, dict[State, float]]) -> None:
        rules = {c: self._rule(name, c) for c in exits}
        if len(set(rules.values())) > 1:
            for rule in sorted(set(rules.values()) - {"random"}):
                ruled = {c: exits[c] for c in exits if rules[c] == rule}
                router = self._router(f"{name} {rule}", ruled, rule)
                exits = exits | {c: {(router, c): 1.0} for c in ruled}
            rules = {}
        self._write_routes(name, exits, next(iter(rules.values()), "random"))

    def _write_routes(self, name: str, exits: dict[str, dict[State, float]], rule: str) -> None:
        if (found := switch_then_route(exits)) is None:
            found = switch_then_route(self._with_switches_apart(name, exits))
        assert found is not None
        switches, routes = found
        if rule != "random":
            self.tables[name]["routing"] = rule
        for c, chances in switches.items():
            if others := {new: min(p, 1.0) for new, p in chances.items() if new != c}:
                self.by_class[name][c]["becomes"] = others
        for c, shares in routes.items():
            self.by_class[name][c]["routes"] = {
                t: min(p, 1.0) for t, p in shares.items() if t in self.tables
            }

    def _with_switches_apart(
        self, name: str, exits: dict[str, dict[State, float]]
    ) -> dict[str, dict[State, float]]:
        """The exits, with a router on the way to each target that switches the classes."""
        ways: dict[str, dict[str, dict[State, float]]] = defaultdict(lambda: defaultdict(dict))
        for c, own in exits.items():
            for state, share in own.items():
                ways[state[0]][c][state] = share
        apart: dict[str, dict[State, float]] = {c: {} for c in exits}
        for target, by_class in ways.items():
            totals = {c: math.fsum(own.values()) for c, own in by_class.items()}
            if target in self.tables and any(new != c for c in by_class for _, new in by_class[c]):
                onward = {
                    c: {s: p / totals[c] for s, p in own.items()} for c, own in by_class.items()
                }
                target = self._router(f"{name} to {target}", onward)
            for c, total in totals.items():
                apart[c][target, c] = total
        return apart

    def _warn_of_blocking(self, exits: dict[str, dict[str, dict[State, float]]]) -> None:
        for name in self.tables:
            targets = {target for own in exits.get(name, {}).values() for target, _ in own}
            if (targets - {name}) & self.blocking:
                _warn(name, BLOCKING + FREED_PLACE * ("capacity" in self.tables[name]))

    def _laws(self) -> Iterator[Table]:
        for tables in self.by_class.values():
            for own in tables.values():
                yield from (own[key] for key in ("arrivals", "service") if own.get(key))

    def _negligible(self) -> Table:
        rates = []
        for table in self._laws():
            with suppress(ModelError):  # validation reports it, with its station
                rates.append(process_from_dict(table, self.folder).rate)
        return {"rate": _NEGLIGIBLE * max(rates, default=1.0)}

    def _finished(self) -> dict[str, Table]:
        stations = {name: self._joined(name) for name in self.tables}
        # A model that needs nothing else new keeps to what every method takes.
        is_new = len(self.classes) > 1 or any(
            _NEWER_KEYS & table.keys() for table in stations.values()
        )
        negligible: Table = {}
        for name, table in stations.items():
            if is_new and table.get("service", 0) is None and name not in self.holders:
                table["service"] = _INSTANT
            for own in (table, *table.get("classes", {}).values()):
                if own.get("service", 0) is None:
                    own["service"] = negligible = negligible or self._negligible()
                    _warn(name, "it takes no time in JMT, and a negligible time here")
        return stations

    def _joined(self, name: str) -> Table:
        """The station's table, with what all its classes have in common taken out of theirs."""
        table, by_class = dict(self.tables[name]), self.by_class[name]
        if len(self.classes) == 1:
            (own,) = by_class.values()
            return {key: x for key, x in (own | table | own).items() if x != {}}
        visiting = [own for own in by_class.values() if "service" in own]
        for key in ("service", "patience", "routes"):
            owners = (
                [own for own in by_class.values() if key in own] if key == "routes" else visiting
            )
            # JMT keeps a turn for each class.
            apart = key == "routes" and table.get("routing") == "round-robin"
            if not owners or apart or any(own.get(key, 0) != owners[0].get(key) for own in owners):
                continue
            if owners[0][key] != {}:
                table[key] = owners[0][key]
            for own in owners:
                del own[key]
        classes = {c: own for c, own in by_class.items() if own}
        return table | ({"classes": classes} if classes else {})
