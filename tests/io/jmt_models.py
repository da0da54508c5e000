"""Small JMT files, put together from text and independently of the exporter."""


class ByClass(dict):
    pass


def part(java_class, *inner, name="", tag="subParameter"):
    return f'<{tag} classPath="jmt.engine.{java_class}" name="{name}">{"".join(inner)}</{tag}>'


def value(java_class, content, **options):
    return part(java_class, f"<value>{content}</value>", **options)


def parameter(java_class, *inner, name=""):
    """One entry for the class "jobs", or a table of entries by class."""
    entries = inner[0] if isinstance(inner[0], ByClass) else {"jobs": "".join(inner)}
    named = (f"<refClass>{c}</refClass>{entry}" for c, entry in entries.items())
    return part(java_class, *named, name=name, tag="parameter")


def each(make, given):
    return (
        ByClass({c: make(x) for c, x in given.items()})
        if isinstance(given, ByClass)
        else make(given)
    )


def nested(numbers):
    if isinstance(numbers, list):
        return part("Object", *map(nested, numbers))
    return value("Double", numbers)


def law(name, *numbers):
    return part("ServiceTimeStrategy", part(name), part(f"{name}Par", *map(nested, numbers)))


def dependent(*ranges):
    """Each range is where it starts, and the formula of its mean."""
    fields = part("Exponential"), part("ExponentialPar", nested(1))
    entries = (
        part("LDParameter", value("Integer", n), *fields, value("String", f)) for n, f in ranges
    )
    return part("LoadDependentStrategy", part("LDParameter", *entries))


def section(name, *inner):
    return f'<section className="{name}">{"".join(inner)}</section>'


def strategy(routes):
    if not isinstance(routes, dict):
        return routes if routes.startswith("<") else part(routes)
    entries = (
        part("EmpiricalEntry", value("String", target), value("Double", share))
        for target, share in routes.items()
    )
    return part("EmpiricalStrategy", part("EmpiricalEntry", *entries))


def routing(routes):
    return section("Router", parameter("RoutingStrategy", each(strategy, routes)))


def buffer(size=-1, rule="drop", order="TailStrategy", *more):
    return section(
        "Queue",
        value("Integer", size, name="size", tag="parameter"),
        parameter("String", value("String", rule), name="dropStrategies"),
        part("QueueGetStrategies.FCFSstrategy", tag="parameter"),
        parameter("QueuePutStrategy", each(part, order)),
        *more,
    )


def node(name, *sections):
    return f'<node name="{name}">{"".join(sections)}</node>'


def source(time=None, routes="RandomStrategy"):
    arrivals = section("RandomSource", parameter("ServiceStrategy", time or law("Exponential", 1)))
    return node("in", arrivals, section("ServiceTunnel"), routing(routes))


def queue(name, time=None, *, servers=1, kind="Server", routes="RandomStrategy", **waiting):
    count = "" if kind == "Delay" else value("Integer", servers, name="maxJobs", tag="parameter")
    service = parameter("ServiceStrategy", time or law("Exponential", 2))
    return node(name, buffer(**waiting), section(kind, count, service), routing(routes))


def router(name, routes="RandomStrategy"):
    return node(name, buffer(), section("ServiceTunnel"), routing(routes))


def switch(name, matrix, routes="RandomStrategy"):
    def row(chances):
        cells = (f"<refClass>{c}</refClass>{value('Float', p)}" for c, p in chances.items())
        return part("Float", *cells)

    return node(
        name,
        buffer(),
        section("ClassSwitch", parameter("Object", each(row, matrix))),
        routing(routes),
    )


def model(links, *nodes, job_class='type="open" referenceSource="in"'):
    """``links`` is such as "in>a,a>out"."""
    pairs = (link.split(">") for link in links.split(","))
    connections = "".join(f'<connection source="{a}" target="{b}"/>' for a, b in pairs)
    return (
        '<?xml version="1.0" encoding="ISO-8859-1"?>\n<archive><sim name="m.jsimg">'
        f'<userClass name="jobs" {job_class}/>{"".join(nodes)}{node("out", section("JobSink"))}'
        f"{connections}</sim></archive>"
    )
