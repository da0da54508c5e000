"""Networks with classes of jobs."""

from qcore.network.graph import Graph


def refusal(graph: Graph) -> str | None:
    return "it has classes or a discipline"
