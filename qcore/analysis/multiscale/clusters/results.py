"""A member's measures and distributions, and their blend with those found apart."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore._kernels.galerkin import tilt
from qcore.analysis.measures.occupancy import Occupancy
from qcore.analysis.multiscale.clusters.chain import JointChain
from qcore.analysis.multiscale.clusters.member import positive
from qcore.network.results import UNVISITED, StationResult
from qcore.network.station import Station
from qcore.queues.measures import station_measures
from qcore.queues.transforms import Transform


@dataclass
class MemberDetail(Occupancy):
    chances: Array
    left_behind: Array
    """The chances that a departure leaves n jobs."""
    doubt: float
    """A rough guide to the relative error of the mean number of jobs; it may be infinite."""

    @property
    def jobs_distribution(self) -> Array:
        return self.chances

    @cached_property
    def _completions(self) -> Array:
        return self.left_behind


def member_result(chain: JointChain, i: int) -> StationResult:
    member, mass = chain.members[i], chain.distributions[i]
    station, served, refused = (
        member.station,
        float(chain.flows.served[i]),
        float(chain.flows.refused[i]),
    )
    if not served > 0:
        return UNVISITED
    served = min(served, member.max_rate)
    busy = served * station.service.mean
    # The equations know the mean best, unless it is so small that it drowns in their errors.
    queue = member.jobs - member.family.busy
    bent = float(mass @ queue)
    waiting = min(max(float(member.mass(chain.coefficients(i)) @ queue), bent / 2), 2 * bent)
    if station.capacity:  # the equations can overfill a station that is nearly always full
        waiting = min(waiting, max(station.capacity - busy, 0.0))
    if 1e-50 < busy + waiting < member.top * (1 - 1e-12):
        mass = tilt(np.log(mass), busy + waiting, 0.0)[0]
    variance = float(mass @ (member.jobs - busy - waiting) ** 2)
    pace = positive(member.completions(chain.coefficients(i)))
    flows = member.weights[1:] * member.family.busy[1:] * pace
    detail = MemberDetail(
        station.service,
        int(min(member.servers, member.top)),
        served,
        busy + waiting,
        check.frozen(mass),
        flows / flows.sum(),
        float(chain.doubts[i]),
    )
    sums = refused, served, busy, waiting, variance
    values = station_measures(served + refused, station.service.mean, station.servers, *sums)
    return StationResult(*values, detail)


@dataclass(frozen=True)
class BlendedDetail:
    """``share`` of each figure is from the ``joint`` chain."""

    joint: Any
    apart: Any
    share: float

    def _mix(self, joint: Any, apart: Any) -> Any:
        return self.share * joint + (1 - self.share) * apart

    @property
    def doubt(self) -> float:
        return self.joint.doubt

    @property
    def jobs_distribution(self) -> Array:
        parts = self.joint.jobs_distribution, self.apart.jobs_distribution
        size = max(map(len, parts))
        return check.frozen(self._mix(*(np.pad(part, (0, size - len(part))) for part in parts)))

    @property
    def departure_scv(self) -> float:
        return self._mix(self.joint.departure_scv, self.apart.departure_scv)

    def wait_quantile(self, p: float) -> float:
        return self._mix(self.joint.wait_quantile(p), self.apart.wait_quantile(p))

    def response_quantile(self, p: float) -> float:
        return self._mix(self.joint.response_quantile(p), self.apart.response_quantile(p))

    def response_transform(self) -> tuple[Transform, float]:
        (joint, mean), (apart, length) = (
            self.joint.response_transform(),
            self.apart.response_transform(),
        )
        stretch = self.apart.mean_response / length
        mixed = self._mix(mean, self.apart.mean_response)
        return lambda s: self._mix(joint(s), apart(s * stretch)), mixed


def blended(
    station: Station, joint: StationResult, apart: StationResult, share: float
) -> StationResult:
    """Rates and numbers of jobs are mixed, so the flows still balance."""
    if joint is UNVISITED or apart is UNVISITED:
        return joint

    def sums(r: StationResult) -> Array:
        refused, waiting = r.arrival_rate * r.loss_probability, r.mean_wait * r.throughput
        return np.array([refused, r.throughput, r.mean_jobs - waiting, waiting, r.var_jobs])

    mixed = (share * sums(joint) + (1 - share) * sums(apart)).tolist()
    mixed[-1] += share * (1 - share) * (joint.mean_jobs - apart.mean_jobs) ** 2
    values = station_measures(mixed[0] + mixed[1], station.service.mean, station.servers, *mixed)
    return StationResult(*values, BlendedDetail(joint.detail, apart.detail, share))
