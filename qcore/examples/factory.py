"""A production line."""

from qcore import _checks as check
from qcore.network import Network

# In minutes: the cycle time and its SCV, and the mean times between failures and of a repair.
_MACHINES = {
    "cut": (0.9, 0.25, 120, 8),
    "drill": (1.0, 0.25, 90, 6),
    "weld": (1.05, 0.5, 60, 7),
    "grind": (0.85, 0.5, 150, 10),
    "paint": (0.95, 0.25, 200, 15),
    "pack": (0.8, 1.0, 300, 5),
}


def production_line(*, buffer: int = 5) -> Network:
    """Six machines that break down, with ``buffer`` waiting places between each and the next."""
    places = check.count(buffer, "buffer", least=0, most=check.MAX_CAPACITY - 1)
    network, names = Network("production line"), list(_MACHINES)
    for name, after in zip(names, [*names[1:], None], strict=True):
        cycle, scv, up, repair = _MACHINES[name]
        network.add_station(
            name,
            service={"mean": cycle, "scv": scv},
            failures={"up": {"mean": up}, "repair": {"mean": repair}},
            routes={after: 1.0} if after else None,
        )
        if name == names[0]:
            network.update_station(name, arrivals="saturated")
        else:
            network.update_station(name, capacity=places + 1, when_full="block")
    return network
