from typing import Any

from qcore._checks import Array

def stays(
    bounds: Any,
    sources: Any,
    rates: Array,
    leaving: Array,
    inflow: Array,
    order: Any,
    ends: Any,
    most_work: float,
) -> Array | None: ...
