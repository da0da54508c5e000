"""When a model with classes, disciplines, speeds or routers has a product form."""

import math

from qcore.analysis.product_form.chains import most_jobs
from qcore.network.graph import Graph

MAX_PAIRS = 10**7


def breach(graph: Graph) -> str | None:
    """What breaks the conditions of Baskett, Chandy, Muntz and Palacios, if anything does."""
    stages = graph.stages
    if (chains := len(stages.chains)) * len(graph.stations) > MAX_PAIRS:
        return f"its {chains:,} closed chains times its stations are more than {MAX_PAIRS:,}"
    for k, arrivals in stages.arrivals.items():
        if not arrivals.is_exponential:
            whose = f"class {graph.classes[stages.job_class[k]].name!r} at " * bool(graph.classes)
            return (
                f"the arrivals of {whose}station {graph.names[stages.station[k]]!r} are not Poisson"
            )
    for station, members, most in zip(
        graph.stations, stages.at_station, most_jobs(graph), strict=True
    ):
        if station.instant or not members:
            continue
        laws, name = [stages.service[k] for k in members], station.name
        if not all(law.is_renewal or law.is_exponential for law in laws):
            return f"station {name!r} has correlated service times"
        if station.discipline == "ps" or station.servers >= most:
            continue
        if not all(law.is_exponential for law in laws):
            return f"jobs queue at station {name!r}, and its service is not exponential"
        if not all(math.isclose(law.mean, laws[0].mean, rel_tol=1e-12) for law in laws):
            return f"jobs queue at station {name!r}, and its service depends on their class"
        ranked = station.discipline in ("priority", "preemptive") and graph.classes
        if ranked and len({graph.classes[stages.job_class[k]].priority for k in members}) > 1:
            return f"station {name!r} has priorities"
    return None
