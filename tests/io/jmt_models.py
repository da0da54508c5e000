"""Small JMT files, put together from text and independently of the exporter."""


def part(java_class, *inner, name="", tag="subParameter"):
    return f'<{tag} classPath="jmt.engine.{java_class}" name="{name}">{"".join(inner)}</{tag}>'


def value(java_class, content, **options):
    return part(java_class, f"<value>{content}</value>", **options)


def parameter(java_class, *inner, name=""):
    return part(java_class, "<refClass>jobs</refClass>", *inner, name=name, tag="parameter")


def nested(numbers):
    if isinstance(numbers, list):
        return part("Object", *map(nested, numbers))
    return value("Double", numbers)


def law(name, *numbers):
    return part("ServiceTimeStrategy", part(name), part(f"{name}Par", *map(nested, numbers)))


def section(name, *inner):
    return f'<section className="{name}">{"".join(inner)}</section>'


def routing(strategy):
    if isinstance(strategy, dict):
        entries = (
            part("EmpiricalEntry", value("String", target), value("Double", share))
            for target, share in strategy.items()
        )
        chosen = part("EmpiricalStrategy", part("EmpiricalEntry", *entries))
    else:
        chosen = part(strategy)
    return section("Router", parameter("RoutingStrategy", chosen))


def buffer(size=-1, rule="drop", order="TailStrategy"):
    return section(
        "Queue",
        value("Integer", size, name="size", tag="parameter"),
        parameter("String", value("String", rule), name="dropStrategies"),
        part("QueueGetStrategies.FCFSstrategy", tag="parameter"),
        parameter("QueuePutStrategy", part(order)),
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


def model(links, *nodes, job_class='type="open" referenceSource="in"'):
    """``links`` is such as "in>a,a>out"."""
    pairs = (link.split(">") for link in links.split(","))
    connections = "".join(f'<connection source="{a}" target="{b}"/>' for a, b in pairs)
    return (
        '<?xml version="1.0" encoding="ISO-8859-1"?>\n<archive><sim name="m.jsimg">'
        f'<userClass name="jobs" {job_class}/>{"".join(nodes)}{node("out", section("JobSink"))}'
        f"{connections}</sim></archive>"
    )
