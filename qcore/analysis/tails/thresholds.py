"""Which losses are small, and which networks large."""

from qcore.network.graph import Graph

# Beyond so many stations a network is large, and less is spent on each.
FEW_STATIONS = 24


def small_loss(graph: Graph) -> float:
    """The ordinary loss below which a refined one counts; it does so in full below half of it."""
    return 1e-4 if len(graph.names) <= FEW_STATIONS else 1e-5
