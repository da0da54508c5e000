"""What is public: the names that the reference lists, and whose docstrings the tests check."""

import inspect
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import qcore as qc
from qcore.network.results import Measures, NetworkResult, StationResult

# Users read these, and never name them.
PARTS_OF_RESULTS = (StationResult, NetworkResult, Measures)

# Members that lack an underscore only because another package of qcore calls them.
INTERNAL = {
    qc.Process: "after_event as_batches count_terms described_as embedded exit_rates filler "
    "given_by_moments in_batches is_exponential name of_counts owning poisson_part referred_to_as "
    "sojourn stand_ins unchecked with_mean",
    qc.Network: "with_stations",
    qc.QueueResult: "gap_moment response_time waiting_time",
    qc.Result: "given_warnings",
    qc.Sweep: "leading_columns points",
    qc.qbd.MG1Solution: "beyond levels_until",
    NetworkResult: "caveats",
}
# The fields of results that only qcore reads.
HIDDEN_FIELDS = {"chain", "detail", "error_model", "outcomes", "picked"}
PROPERTIES = (property, cached_property)


def public_names() -> dict[str, Any]:
    """Every public function, class and constant, by its full name."""
    found = {}
    for name in qc.__all__:
        value = getattr(qc, name)
        if inspect.ismodule(value):
            found |= {f"qcore.{name}.{each}": getattr(value, each) for each in value.__all__}
        else:
            found[f"qcore.{name}"] = value
    return found | {f"{each.__module__}.{each.__name__}": each for each in PARTS_OF_RESULTS}


def members(owner: type) -> Iterator[tuple[str, Any]]:
    """A class's public methods and properties, but for those that a public base describes.

    Each is given as the first definition that has a docstring, which is the one `help` shows.
    """
    public = [each for each in public_names().values() if inspect.isclass(each)]
    bases = [base for base in owner.__mro__[1:] if base in public]
    hidden = " ".join(names for kind, names in INTERNAL.items() if issubclass(owner, kind)).split()
    own = [kind for kind in owner.__mro__ if kind.__module__.startswith("qcore")]
    for name in dict.fromkeys(name for kind in own for name in vars(kind)):
        found = [(kind, vars(kind)[name]) for kind in own if name in vars(kind)]
        found = [(kind, getattr(value, "__func__", value)) for kind, value in found]
        found = [(k, x) for k, x in found if inspect.isfunction(x) or isinstance(x, PROPERTIES)]
        if not found or name.startswith("_") or name in hidden:
            continue
        home, value = next((pair for pair in found if pair[1].__doc__), found[0])
        inherited = any(issubclass(base, home) for base in bases)
        if not inherited and (value.__doc__ or not any(hasattr(base, name) for base in bases)):
            yield name, value
