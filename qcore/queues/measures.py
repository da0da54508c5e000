"""A station's measures, from the flows and the means that any method finds."""

MEASURES = (
    "arrival_rate",
    "throughput",
    "loss_probability",
    "utilization",
    "mean_jobs",
    "var_jobs",
    "mean_wait",
    "mean_response",
)


def station_measures(
    offered: float,
    mean_service: float,
    servers: float,
    refused: float,
    served: float,
    busy: float,
    waiting: float,
    variance: float,
    abandoned: float = 0.0,
    blocked: float = 0.0,
    jobs: float | None = None,
) -> tuple[float, float, float, float, float, float, float, float]:
    """The values of ``MEASURES``. A chain's sums are the arguments from ``refused`` on.

    ``offered``, ``refused``, ``served`` and ``abandoned`` are rates of jobs. ``busy`` and
    ``blocked`` are mean numbers of servers, and ``waiting`` of jobs. They add up to ``jobs``,
    unless a method finds that on its own; ``variance`` is its variance. The wait is that of all
    accepted jobs, by Little's law, so it includes those that abandon.
    """
    accepted = served + abandoned
    loss = refused / (refused + accepted) if refused > 0 else 0.0
    if loss < 0.5 and not abandoned:  # the offered rate is exact, and so keeps more digits
        served = accepted = offered * (1 - loss)
    wait = waiting / accepted if waiting > 0 else 0.0
    return (
        offered,
        served,
        loss,
        busy / servers if busy < servers else 1.0,
        busy + blocked + waiting if jobs is None else jobs,
        variance,
        wait,
        wait + mean_service + blocked / served if blocked else wait + mean_service,
    )
