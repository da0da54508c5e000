"""Exception and warning types."""


class QcoreError(Exception):
    """Base of every error that qcore raises on purpose."""


class ModelError(QcoreError, ValueError):
    """The input is invalid: a model, a file, a matrix or an argument.

    ``station``, ``job_class`` and ``key`` say where, when the fault lies in a network model.
    """

    job_class: str | None = None

    def __init__(self, message: str, station: str | None = None, key: str | None = None) -> None:
        super().__init__(message)
        self.station = station
        self.key = key


class UnstableError(QcoreError):
    """A queue grows without bound, so there is no steady state. ``station`` names it."""

    def __init__(self, message: str, station: str | None = None) -> None:
        super().__init__(message)
        self.station = station


class UnsupportedError(QcoreError):
    """The input is valid, but the chosen method cannot take it."""


class ConvergenceError(QcoreError):
    """An iteration failed to settle."""


class DeadlockError(QcoreError):
    """The ``stations`` block one another for ever."""

    def __init__(self, message: str, stations: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.stations = stations


class InfeasibleError(QcoreError):
    """No value meets a sizing target."""


class QcoreWarning(UserWarning):
    """The answer is usable, but something about it deserves attention."""


class MissingExtraError(QcoreError, ImportError):
    """An optional dependency is not installed."""
