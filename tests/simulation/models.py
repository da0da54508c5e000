"""Small models, and the check of an estimate against a known value."""

import qcore as qc

POISSON = {"rate": 1}


def constant(value):
    return {"type": "deterministic", "value": value}


def model(population=None, time="continuous", classes=None, **stations):
    network = qc.Network(population=population, time=time)
    for name, table in (classes or {}).items():
        network.add_class(name, **table)
    for name, table in stations.items():
        network.add_station(name, **table)
    return network


def queue(arrivals=1, service=1, time="continuous", **keys):
    """One station, "q". A number stands for an exponential law of that rate."""
    arrivals, service = (
        {"rate": law} if isinstance(law, int | float) else law for law in (arrivals, service)
    )
    return model(time=time, q={"arrivals": arrivals, "service": service, **keys})


def tandem_with_a_rare_loss():
    """The third station, "q", loses about 1e-9. Its slower feeders must fill first."""
    return model(
        a={"arrivals": POISSON, "service": {"rate": 1.5}, "capacity": 20, "routes": {"b": 1}},
        b={"service": {"rate": 1.5}, "capacity": 20, "routes": {"q": 1}},
        q={"service": {"rate": 2}, "capacity": 28},
    )


def run(network, completions=300_000, **options):
    return qc.simulate(network, completions=completions, **{"seed": 1, **options})


def part_of(measures, station=None, job_class=None):
    if job_class is None:
        return measures.network if station is None else measures.stations[station]
    return (measures if station is None else measures.stations[station]).classes[job_class]


def assert_near(result, station=None, job_class=None, *, within=0.06, **exact):
    """Each value lies within two half-widths, and those are narrow enough to mean something."""
    values, widths = (part_of(each, station, job_class) for each in (result, result.half_width))
    for key, expected in exact.items():
        value, width = getattr(values, key), getattr(widths, key)
        assert abs(value - expected) <= 2 * width + 1e-9 * expected, (key, value, width, expected)
        assert width <= within * expected + 1e-4, (key, width, expected)
