"""The models of Sadre (2006), chapter 6. The web servers' rates are measured ones, per second."""

from typing import Any

from qcore.network import Network

Tables = dict[str, dict[str, Any]]
# The variability of the gaps between requests, and of the sizes of files, in the server's log.
_REQUEST_SCV, _FILE_SCV = 1.2, 26.8


def _network(name: str, stations: Tables, rate: float, scv: float) -> Network:
    first = next(iter(stations))
    stations[first] = {"arrivals": {"rate": rate, "scv": scv}, **stations[first]}
    return Network.from_dict({"name": name, "stations": stations})


def feedback(*, rate: float = 1.3) -> Network:
    """Three finite queues in a row; a quarter of the jobs go round again."""
    stations: Tables = {
        name: {"service": {"rate": 1.5, "scv": 0.2}, "capacity": 10, "routes": routes}
        for name, routes in (("a", {"b": 1.0}), ("b", {"c": 1.0}), ("c", {"a": 0.25}))
    }
    return _network("three queues with feedback", stations, rate, 1.0)


def _cached_server(prefix: str = "") -> Tables:
    # The two capacities stand for Apache's limit of 150 threads.
    return {
        f"{prefix}cpu": {
            "service": {"rate": 1200, "scv": 0.1},
            "capacity": 106,
            "routes": {f"{prefix}nic": 1.0},
        },
        f"{prefix}nic": {"service": {"rate": 1200, "scv": _FILE_SCV}, "capacity": 106},
    }


def _disk_server(prefix: str = "") -> Tables:
    return {
        f"{prefix}cpu": {"service": {"rate": 706, "scv": 0.1}, "routes": {f"{prefix}disk": 1.0}},
        f"{prefix}disk": {
            "service": {"rate": 63.5, "scv": 16.5},
            "capacity": 150,
            "routes": {f"{prefix}nic": 1.0},
        },
        f"{prefix}nic": {"service": {"rate": 1200, "scv": _FILE_SCV}},
    }


def web_server(*, rate: float = 1000.0) -> Network:
    """A web server that has its files in memory: a CPU and a network card."""
    return _network("web server", _cached_server(), rate, _REQUEST_SCV)


def disk_server(*, rate: float = 50.0) -> Network:
    """A web server that reads every file from its disk."""
    return _network("web server with a disk", _disk_server(), rate, _REQUEST_SCV)


def server_group(*, rate: float = 200.0) -> Network:
    """A page takes four files from a main server, then one from one of five disk servers."""
    stations = _cached_server("main_")
    routes = stations["main_nic"]["routes"] = {"main_cpu": 0.75}
    for number in range(1, 6):
        routes[f"data{number}_cpu"] = 0.05
        stations.update(_disk_server(f"data{number}_"))
    return _network("group of web servers", stations, rate, _REQUEST_SCV)
