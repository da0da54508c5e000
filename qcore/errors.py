"""Exception and warning types."""


class QcoreError(Exception):
    """The base of every error that qcore raises on purpose.

    Examples
    --------
    >>> import qcore as qc
    >>> try:
    ...     qc.Exponential(rate=-1)
    ... except qc.QcoreError as error:
    ...     print(error)
    rate must be positive, not -1
    """


class ModelError(QcoreError, ValueError):
    """The input is invalid: a model, a file, a matrix or an argument.

    It is also a ``ValueError``. The command line exits with status 2.

    Parameters
    ----------
    message : str
        What is wrong.
    station : str, optional
        The station at fault, if there is one. It is kept as an attribute.
    key : str, optional
        The key at fault, likewise.

    Attributes
    ----------
    job_class : str or None
        The class at fault, if there is one.

    Examples
    --------
    >>> import qcore as qc
    >>> try:
    ...     qc.Network().add_station("cpu", service={"rate": 1}, capacity=0)
    ... except qc.ModelError as error:
    ...     print(error.station, error.key)
    cpu capacity
    """

    job_class: str | None = None

    def __init__(self, message: str, station: str | None = None, key: str | None = None) -> None:
        super().__init__(message)
        self.station = station
        self.key = key


class UnstableError(QcoreError):
    """A queue grows without bound, so there is no steady state.

    The command line exits with status 3.

    Parameters
    ----------
    message : str
        What is wrong.
    station : str, optional
        The overloaded station of a network. It is kept as an attribute.

    Examples
    --------
    >>> import qcore as qc
    >>> net = qc.Network()
    >>> net.add_station("cpu", arrivals={"rate": 2}, service={"rate": 1})
    >>> try:
    ...     qc.solve(net)
    ... except qc.UnstableError as error:
    ...     print(error.station)
    cpu
    """

    def __init__(self, message: str, station: str | None = None) -> None:
        super().__init__(message)
        self.station = station


class UnsupportedError(QcoreError):
    """The input is valid, but the chosen method cannot take it, or it is too large.

    The command line exits with status 3.

    Examples
    --------
    >>> import qcore as qc
    >>> try:
    ...     qc.solve(qc.example("feedback"), "jackson")
    ... except qc.UnsupportedError as error:
    ...     print(error)
    jackson cannot take this model: station 'a' has a capacity of ...
    """


class ConvergenceError(QcoreError):
    """An iteration failed to settle, or its answer is impossible.

    The command line exits with status 3.

    Examples
    --------
    >>> import qcore as qc
    >>> try:
    ...     qc.solve(qc.example("feedback"), "fifiqueues", max_iter=1)
    ... except qc.ConvergenceError:
    ...     print("one sweep is too few")
    one sweep is too few
    """


class DeadlockError(QcoreError):
    """Some stations block one another for ever.

    The command line exits with status 3.

    Parameters
    ----------
    message : str
        What is wrong.
    stations : tuple of str, optional
        Their names. They are kept as an attribute.

    Examples
    --------
    >>> import qcore as qc
    >>> net = qc.Network()
    >>> tight = {"service": {"rate": 1}, "capacity": 1, "when_full": "block"}
    >>> net.add_station("a", arrivals={"rate": 1}, routes={"b": 1}, **tight)
    >>> net.add_station("b", routes={"a": 0.5}, **tight)
    >>> try:
    ...     qc.solve(net, "exact")
    ... except qc.DeadlockError as error:
    ...     print(sorted(error.stations))
    ['a', 'b']
    """

    def __init__(self, message: str, stations: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.stations = stations


class InfeasibleError(QcoreError):
    """No value meets the targets of `size`, or no design those of `optimize`.

    The command line exits with status 3.

    Examples
    --------
    >>> import qcore as qc
    >>> net = qc.Network()
    >>> net.add_station("q", arrivals={"rate": 1}, service={"mean": 1}, servers=2)
    >>> try:
    ...     qc.size(net, "q.servers", "q.mean_response<=0.5")
    ... except qc.InfeasibleError:
    ...     print("the service alone takes longer")
    the service alone takes longer
    """


class QcoreWarning(UserWarning):
    """The answer is usable, but something about it deserves attention.

    Most notes are in a result's ``warnings``. This category is for those that have no result to go
    in, or that cannot wait for it.

    Examples
    --------
    >>> import qcore as qc
    >>> import warnings
    >>> total = qc.solve(qc.example("feedback")).network
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", qc.QcoreWarning)
    ...     time = total.response_quantile(0.99)
    >>> caught[0].category.__name__
    'QcoreWarning'
    """


class MissingExtraError(QcoreError, ImportError):
    """An optional dependency is not installed. The message names the extra that brings it.

    It is also an ``ImportError``. The command line exits with status 2.

    Examples
    --------
    >>> import qcore as qc
    >>> result = qc.solve(qc.example("feedback"))
    >>> try:
    ...     table = result.to_pandas()
    ... except qc.MissingExtraError:
    ...     table = result.records()
    >>> len(table)
    3
    """
