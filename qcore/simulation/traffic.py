"""The traffic equations of a plan."""

import numpy as np
from numpy.typing import NDArray

from qcore._checks import Array
from qcore._kernels import simulator as kernel
from qcore.simulation.plan import CAPACITY, SERVERS, UNLIMITED, Plan
from qcore.simulation.stages import FED, FIRST_BALANCER, FREES, OUT, StageLayout

ROUNDING = 1e-9
ENDLESS = 1e200
MOST_WORK = 20_000_000


def spread(plan: Plan, passes: NDArray[np.bool_], waiting: Array) -> Array:
    """The flows among the stations of a plan without stages."""
    tables = plan.table_starts, plan.outcomes, plan.weights
    return kernel.spread_flows(*tables, passes.astype(np.uint8), waiting, MOST_WORK)


class Traffic:
    """Flows among the stages and then the balancers, each of which splits its jobs evenly.

    ``work`` is the share of its station's greatest pace that a stage takes for a unit of flow.
    """

    def __init__(self, plan: Plan, layout: StageLayout) -> None:
        self.plan, self.layout, count = plan, layout, len(layout.order)
        sizes = np.diff(layout.table_starts)
        routes = np.repeat(np.arange(len(sizes)) % 3 == 0, sizes)
        outcomes, widths = layout.outcomes[routes], layout.balancers[:, 2]
        self.pools = [layout.lists[first : first + n] for first, n in layout.balancers[:, 1:3]]
        targets = np.where(outcomes < OUT, count + FIRST_BALANCER - outcomes, outcomes)
        shares = layout.weights[routes] * np.repeat(layout.multipliers[layout.station], sizes[::3])
        self.tables = (
            np.repeat(np.cumsum(np.r_[0, sizes[::3], widths]), 2)[1:],
            np.concatenate([targets, *self.pools]).astype(np.int32),
            np.r_[shares, np.repeat(1 / widths, widths)],
        )
        self.quits = layout.impatient & (layout.rows[:, FREES] > 0)
        self.size = count + len(widths)
        servers = plan.stations[:, SERVERS]
        most = np.where(layout.rules[:, FED] < 0, UNLIMITED, servers)
        pace = servers * plan.availability * layout.speed_with(most)
        self.work = layout.means / pace[layout.station]

    def spread(self, passes: NDArray[np.bool_], waiting: Array) -> Array:
        flows = kernel.spread_flows(*self.tables, passes.astype(np.uint8), waiting, MOST_WORK)
        return np.minimum(flows, ENDLESS)  # multipliers in a loop can make them infinite

    def external_rates(self) -> Array:
        """A rate that is not known counts as 0."""
        plan, count = self.plan, len(self.plan.order)
        rates = np.zeros(self.size)
        rates[plan.sources[:, 2]] = np.where(plan.sampled[count:], 0, 1 / plan.means[count:])
        fed = self.layout.rules[plan.unhindered & ~plan.sampled[:count], FED]
        rates[fed] = 1 / self.work[fed]
        return rates

    def loads(self, flows: Array) -> Array:
        return np.bincount(self.layout.station, flows[: len(self.work)] * self.work).astype(float)

    def sure_flows(self) -> Array:
        """The jobs that nothing can stop or turn aside, and that wait to be served."""
        layout = self.layout
        unlimited = self.plan.stations[layout.station, CAPACITY] == UNLIMITED
        turns = layout.balancers[:, 0] == kernel.ROUND_ROBIN
        flows = self.spread(np.r_[unlimited & ~self.quits, turns], self.external_rates())
        flows[np.flatnonzero(self.quits)] = 0
        return flows

    def overloaded_pool(self, growing: NDArray[np.bool_]) -> tuple[list[int], float] | None:
        """Stations behind a balancer that cannot keep up however it shares the jobs; their load."""
        layout, flows = self.layout, self.sure_flows()
        taken, pools = self.loads(flows), dict[tuple[int, ...], list[tuple[float, Array]]]()
        for rule, pool, flow in zip(
            layout.balancers[:, 0], self.pools, flows[len(self.work) :], strict=True
        ):
            pool = pool[np.argsort(layout.station[pool])]
            stations = layout.station[pool]
            keeps = growing[stations] & ~self.quits[pool] & (self.work[pool] > 0)
            if rule != kernel.ROUND_ROBIN and keeps.all():
                pools.setdefault(tuple(stations.tolist()), []).append((flow, self.work[pool]))
        for members, shares in pools.items():
            # With any weights on the stations, a job costs at least what the cheapest one does.
            weights = 1 / max(shares, key=lambda share: share[0])[1]
            least = sum(flow * (weights * work).min() for flow, work in shares)
            if (load := (least + weights @ taken[list(members)]) / weights.sum()) >= 1 - ROUNDING:
                return list(members), float(load)
        return None

    def visits(self, first: int) -> Array:
        """The visits to each stage of a closed chain, for each to this one."""
        starts, targets, shares = self.tables
        routes, waiting = slice(*starts[2 * first : 2 * first + 2]), np.zeros(self.size)
        np.add.at(waiting, targets[routes], shares[routes])
        return self.spread(np.arange(self.size) != first, waiting)[: len(self.work)]
