"""The examples by name."""

from collections.abc import Callable
from typing import Any

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.examples import applications, thesis
from qcore.examples.factory import production_line
from qcore.examples.generator import generated
from qcore.network import Network

EXAMPLES: dict[str, tuple[Callable[..., Network], str]] = {
    "feedback": (thesis.feedback, "three finite queues with feedback"),
    "web-server": (thesis.web_server, "a measured web server with its files in memory"),
    "disk-server": (thesis.disk_server, "the same server, reading from its disk"),
    "server-group": (thesis.server_group, "a main web server in front of five disk servers"),
    "production-line": (production_line, "six machines that break down and block one another"),
    "flows": (applications.flows, "eight bursty flows that share a trunk, then take a port each"),
    "time-sharing": (applications.time_sharing, "terminals and batch jobs on one computer"),
    "call-centre": (applications.call_centre, "callers who hang up, and some who ring again"),
    "serving-cluster": (applications.serving_cluster, "replicas behind a shortest-queue balancer"),
    "generated": (generated, "a random network of any size"),
}


def options_of(name: str) -> dict[str, Any]:
    """An example's options, with their defaults."""
    return dict(EXAMPLES[name][0].__kwdefaults__ or {})


def example(name: str, **options: Any) -> Network:
    """Build one of the bundled models.

    Parameters
    ----------
    name : str
        One of these:

        - ``"feedback"``: three finite queues with feedback.
        - ``"web-server"``, ``"disk-server"``: a web server with its files in memory, or on a disk.
        - ``"server-group"``: a main web server in front of five disk servers.
        - ``"production-line"``: six machines that break down and block one another.
        - ``"flows"``: eight bursty flows that share a trunk, then take a port each.
        - ``"time-sharing"``: terminals and batch jobs on one computer.
        - ``"call-centre"``: callers who hang up, and some who ring again.
        - ``"serving-cluster"``: replicas behind a shortest-queue balancer.
        - ``"generated"``: a random network of any size.
    **options
        Those of the keywords under Other Parameters that the model has.

    Returns
    -------
    Network
        A new network, which you may change.

    Other Parameters
    ----------------
    rate : float, optional
        The rate of arrivals, for all but the three models named below. For ``"flows"`` it is that
        of each flow.
    buffer : int, default 5
        For ``"production-line"``: the waiting places between two machines.
    users : int, default 20
        For ``"time-sharing"``: the terminals.
    stations : int, default 100
        For ``"generated"``: its size.
    seed : int, default 1
        For ``"generated"``: which network is drawn.
    feedback : bool, default False
        For ``"generated"``: whether it has loops.

    Raises
    ------
    ModelError
        If the name or an option is unknown.

    Examples
    --------
    >>> import qcore as qc
    >>> len(qc.example("generated", stations=200, seed=7, feedback=True).stations)
    200
    """
    known = options_of(check.choice(name, "example", EXAMPLES))
    for key in options:
        if key not in known:
            hint = check.suggestion(key, known)
            raise ModelError(f"example {name!r} has no option {key!r}; {hint}")
    return EXAMPLES[name][0](**options)
