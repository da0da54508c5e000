"""A JMT node's queue and servers, as keys of a station."""

import math
from collections.abc import Mapping

from qcore import _checks as check
from qcore.io.jmt.elements import UntranslatableError
from qcore.io.jmt.laws import Table
from qcore.io.jmt.load_dependence import FOLLOWED, common_speeds
from qcore.io.jmt.nodes import Node, Visit, in_words

_ORDERS = {
    "TailStrategy": "fcfs",
    "FCFSPRStrategy": "fcfs",
    "HeadStrategy": "lcfs",
    "TailStrategyPriority": "priority",
    "FCFSPRStrategyPriority": "preemptive",
}
BLOCKING = (
    "JMT counts a blocked job at the station that it waits for, and qcore at the one that holds it"
)
FREED_PLACE = "; JMT also frees its place there, so it passes more jobs through a full sender"
PACE = (
    "JMT fixes a load-dependent service time when the service begins, but in qcore the pace "
    "follows the number of jobs throughout"
)


class Queue:
    """``visits`` are those of the classes that come, and ``priorities`` their priorities."""

    def __init__(
        self,
        node: Node,
        visits: Mapping[str, Visit],
        priorities: Mapping[str, int],
        population: float,
    ) -> None:
        self.node, self.visits = node, list(visits.values())
        self.table: Table = {}
        self.problems: list[str] = []
        self.notes: list[str] = []
        self._ranked = len({priorities[c] for c in visits}) > 1
        self._population = population
        serves = any(visit.time is not None for visit in self.visits) and node.role == "station"
        if node.size < math.inf:
            self.table["capacity"] = node.size
        if serves and node.servers != 1:
            self.table["servers"] = "infinite" if node.servers == math.inf else node.servers
        steps = [self._rule_when_full] + [self._discipline, self._speeds] * serves
        for step in steps if self.visits else ():
            try:
                step()
            except UntranslatableError as error:
                self.problems.append(str(error))

    def _rule_when_full(self) -> None:
        rules = {"drop" if visit.when_full == "true" else visit.when_full for visit in self.visits}
        if rules == {"bas blocking"} and self.node.size < math.inf:
            self.table["when_full"] = "block"
        elif rules != {"drop"} and self.node.size < self._population:
            other = sorted(rules - {"drop", "bas blocking"})
            rule = f"the rule {check.show(other[0])}" if other else "rules that differ by class"
            raise UntranslatableError(f"{rule} for a full queue")

    def _discipline(self) -> None:
        node = self.node
        if node.servers == math.inf:
            return
        if node.shared:
            self._check_sharing()
            self.table["discipline"] = "ps"
            return
        orders = {visit.order for visit in self.visits}
        if not self._ranked:
            orders = {order.removesuffix("Priority") for order in orders}
        if unknown := sorted(orders - _ORDERS.keys()):
            raise UntranslatableError(f"the discipline {in_words(unknown[0])}")
        disciplines = {_ORDERS[order] for order in orders}
        if node.takes_last:
            disciplines = {{"fcfs": "lcfs", "lcfs": "fcfs"}.get(each, "") for each in disciplines}
        if len(disciplines) > 1 or "" in disciplines:
            raise UntranslatableError("an order of service that differs by class")
        if disciplines != {"fcfs"}:
            self.table["discipline"] = disciplines.pop()

    def _check_sharing(self) -> None:
        kinds = {visit.sharing[0] for visit in self.visits}
        if self._ranked and (self.node.shares_by_priority or any("Priority" in k for k in kinds)):
            raise UntranslatableError("processor sharing with priorities")
        equal = {"EPSStrategy"}
        if len({visit.sharing[1] for visit in self.visits}) == 1:
            equal |= {"DPSStrategy", "GPSStrategy"} if len(self.visits) == 1 else {"DPSStrategy"}
        if unknown := sorted({kind.removesuffix("Priority") for kind in kinds} - equal):
            raise UntranslatableError(f"the discipline {in_words(unknown[0])}")
        if any(visit.patience for visit in self.visits):
            raise UntranslatableError("reneging under processor sharing")

    def _speeds(self) -> None:
        speeds = common_speeds(
            [v.dependence.speeds if v.dependence else [1.0] for v in self.visits]
        )
        if speeds == [1.0]:
            return
        self.table["speeds"] = speeds
        self.notes.append(PACE)
        if any(visit.dependence and visit.dependence.is_cut for visit in self.visits):
            self.notes.append(f"its formula is followed for {FOLLOWED:,} jobs, and held beyond")
