"""The Markovian process that analysis uses in place of one that is not."""

from qcore.fit.two_moments import two_moment_law
from qcore.processes import Erlang, HypoExponential, Process
from qcore.processes.markovian import MatrixProcess


def stand_in(process: Process, *, max_phases: int = 30) -> tuple[MatrixProcess, str | None]:
    """A Markovian process for this one, and a note that says what was changed, if anything.

    Nearly constant laws get at most ``max_phases`` phases; given matrices are never cut.
    """
    too_long = isinstance(process, Erlang | HypoExponential) and process.phases > max_phases
    if isinstance(process, MatrixProcess) and not too_long:
        return process, None
    law = two_moment_law(process.mean, max(process.scv, 1 / max_phases))
    return law, (
        f"{type(process).__name__} with SCV {process.scv:.4g} is replaced by a phase-type law "
        f"with {law.phases} phases and SCV {law.scv:.4g}"
    )
