"""Compares QBD solvers: their time, iterations, residual and error."""

import dataclasses
import itertools
import math
import os
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qcore import _checks as check
from qcore._providers import Viewable
from qcore.errors import ModelError, QcoreError
from qcore.qbd import FINITE_METHODS, INFINITE_METHODS, fundamental_matrices, solve_finite
from qcore.qbd.blocks import MAX_ORDER, Reader, is_block_list
from qcore.qbd.finite import MAX_LEVELS, MAX_STATES
from qcore.qbd.reference import FiniteReference, InfiniteReference
from qcore.studies.bench_problems import FAMILIES, REPEATING, generate, read_problem
from qcore.studies.bench_trial import Solver, Trial, run_trial

__all__ = ["bench"]

MAX_BENCH_PROBLEMS = 100_000
MAX_BENCH_TIMEOUT = 1_000_000
BUILT_IN = tuple(dict.fromkeys((*INFINITE_METHODS, *FINITE_METHODS)))
# An answer further than this from the reference is marked, however small its residual.
_ACCEPTED_ERROR = 1e-6


@dataclass(frozen=True)
class BenchRow:
    """One solver on one problem. What could not be measured is None.

    ``status`` is ok, inaccurate, failed, unsupported or timeout, and ``note`` says why.
    """

    problem: str
    size: int
    load: float | None
    levels: int | None
    solver: str
    status: str
    seconds: float | None
    iterations: int | None
    residual: float | None
    error: float | None
    note: str


@dataclass(frozen=True, repr=False)
class BenchResult(Viewable):
    """The table that `bench` returns.

    Attributes
    ----------
    rows : tuple
        One for each solver and problem, with the attributes ``problem``, ``size``, ``load``,
        ``levels``, ``solver``, ``status``, ``seconds``, ``iterations``, ``residual``, ``error`` and
        ``note``. The status is ok, inaccurate, failed, unsupported or timeout, and the note says
        why. What could not be measured is None.

    Examples
    --------
    >>> import qcore as qc
    >>> result = qc.bench(["cyclic-reduction"], families=["dense"], sizes=[4], loads=[0.9])
    >>> [(row.solver, row.size) for row in result.rows]
    [('cyclic-reduction', 4)]
    """

    rows: tuple[BenchRow, ...]

    def to_dict(self) -> dict[str, Any]:
        """Give the table as ``--format json`` does.

        Returns
        -------
        dict
            Its ``rows`` are dictionaries.

        Examples
        --------
        >>> import qcore as qc
        >>> result = qc.bench(["cyclic-reduction"], families=["dense"], sizes=[4], loads=[0.9])
        >>> result.to_dict()["rows"][0]["status"]
        'ok'
        """
        return {"rows": [dataclasses.asdict(row) for row in self.rows]}

    def to_pandas(self) -> Any:
        """Give the table as a data frame.

        Returns
        -------
        pandas.DataFrame
            The rows.

        Raises
        ------
        MissingExtraError
            If pandas is not installed.

        Examples
        --------
        >>> import qcore as qc
        >>> result = qc.bench(["cyclic-reduction"], families=["dense"], sizes=[4], loads=[0.9])
        >>> result.to_pandas()["status"].tolist()
        ['ok']
        """
        return check.extra("pandas", "pandas").DataFrame(self.to_dict()["rows"])


class _Problem(NamedTuple):
    name: str
    load: float | None
    build: Callable[[], dict[str, Any]]


def bench(
    solvers: Iterable[str | Solver] | Mapping[str, str | Solver] | None = None,
    *,
    problems: Any = None,
    families: Iterable[str] | None = None,
    sizes: Iterable[int] = (4, 16, 64),
    loads: Iterable[float] = (0.5, 0.95),
    levels: Iterable[int] | int | None = None,
    timeout: float = 10.0,
    seed: int = 0,
    progress: bool = False,
) -> BenchResult:
    """Run QBD solvers on problems, on one BLAS thread, and score them against a reference.

    Parameters
    ----------
    solvers : list or mapping, optional
        Names of methods of `qcore.qbd`, or functions; a mapping labels them. The default is every
        method. A function gets the keywords ``down``, ``local`` and ``up``, and returns G. For a
        finite problem it gets the keywords of `qbd.solve_finite`, and returns the probabilities.
    problems : mapping, path or list, optional
        Your own problems: a mapping of blocks, the path of a file of them, or a list or a labelled
        mapping of either.
    families : list of str, optional
        Generated problems, from ``"dense"``, ``"ph-ph"``, ``"map-ph"``, ``"erlang"`` and
        ``"bursty"``. The default is all of them, or none if ``problems`` are given.
    sizes : list of int, default (4, 16, 64)
        The orders of the generated blocks.
    loads : list of float, default (0.5, 0.95)
        Their loads.
    levels : int or list of int, optional
        Makes the problems finite, with so many levels.
    timeout : float, default 10
        The seconds after which a solver is stopped.
    seed : int, default 0
        Which problems are drawn.
    progress : bool, default False
        Whether to show a bar.

    Returns
    -------
    BenchResult
        A row for each solver and problem, also where the solver fails, crashes or runs out of time.

    See Also
    --------
    plot.bench

    Examples
    --------
    >>> import qcore as qc
    >>> result = qc.bench(["cyclic-reduction"], families=["dense"], sizes=[4], loads=[0.9])
    >>> result.rows[0].status, result.rows[0].error < 1e-14
    ('ok', True)
    """
    entrants = None if solvers is None else _label_solvers(solvers)
    check.flag(progress, "progress")
    timeout = check.positive(timeout, "timeout")
    if timeout > MAX_BENCH_TIMEOUT:
        raise ModelError(f"timeout is {timeout:g} s; the limit is {MAX_BENCH_TIMEOUT:,}")
    lengths: list[Any] = [None]
    if levels is not None:
        lengths = [
            check.count(n, "levels", least=2, most=MAX_LEVELS) for n in _listed(levels, "levels")
        ]
    listed = [] if problems is None else _given_problems(problems, lengths)
    if families is not None or problems is None:
        listed += _generated_problems(families, sizes, loads, lengths, seed)
    rows: list[BenchRow] = []
    for problem in _with_bar(listed) if progress else listed:
        rows += _run_problem(problem, entrants, timeout)
    return BenchResult(tuple(rows))


def _with_bar(problems: list[_Problem]) -> Iterable[_Problem]:
    from tqdm import tqdm

    # The monitor is a thread, and a process with threads is not safe to fork.
    quiet = type("Bar", (tqdm,), {"monitor_interval": 0})
    return quiet(problems, unit="problem", leave=False, file=sys.stderr)


def _listed(values: Any, name: str) -> list[Any]:
    if isinstance(values, str | os.PathLike | Mapping) or not np.iterable(values):
        return [values]
    items = list(itertools.islice(values, MAX_BENCH_PROBLEMS + 1))
    check.count(len(items), f"the number of {name}", most=MAX_BENCH_PROBLEMS)
    return items


def _label_solvers(solvers: Any) -> dict[str, str | Solver]:
    if isinstance(solvers, Mapping):
        pairs = _listed(solvers.items(), "solvers")
    else:
        pairs = [
            (item if isinstance(item, str) else getattr(item, "__name__", "solver"), item)
            for item in _listed(solvers, "solvers")
        ]
    labelled: dict[str, str | Solver] = {}
    for name, solver in pairs:
        labels = itertools.chain([str(name)], (f"{name} ({n})" for n in itertools.count(2)))
        label = next(label for label in labels if label not in labelled)
        labelled[label] = solver if callable(solver) else check.choice(solver, "solver", BUILT_IN)
    return labelled


def _generated_problems(
    families: Any, sizes: Any, loads: Any, lengths: list[Any], seed: int
) -> list[_Problem]:
    names = list(FAMILIES) if families is None else _listed(families, "families")
    names = [check.choice(name, "family", FAMILIES) for name in names]
    sizes = [check.count(size, "a size", most=MAX_ORDER) for size in _listed(sizes, "sizes")]
    loads = [check.positive(load, "a load") for load in _listed(loads, "loads")]
    for load in loads:
        if not 1e-12 <= load <= 1e12:
            raise ModelError(f"a load must lie between 1e-12 and 1e12, not {load:g}")
    seed = check.count(seed, "seed", least=0)
    axes = names, sizes, loads, lengths
    check.count(math.prod(map(len, axes)), "the number of problems", most=MAX_BENCH_PROBLEMS)
    check.count(max(sizes) * max(n or 1 for n in lengths), "size × levels", most=MAX_STATES)
    return [
        _Problem(name, load, partial(generate, name, size, load, length, seed))
        for name, size, load, length in itertools.product(*axes)
    ]


def _given_problems(problems: Any, lengths: list[Any]) -> list[_Problem]:
    if isinstance(problems, Mapping) and all(
        isinstance(value, Mapping | str | os.PathLike) for value in problems.values()
    ):
        pairs = _listed(problems.items(), "problems")
    else:
        pairs = [
            (f"problem {n}" if isinstance(item, Mapping) else item, item)
            for n, item in enumerate(_listed(problems, "problems"), 1)
        ]
    listed = []
    for label, given in pairs:
        try:
            problem = read_problem(given)
            for length in [None] if _is_finite(problem) else lengths:
                arguments = _as_arrays(problem if length is None else problem | {"levels": length})
                _reference_of(arguments)  # so that a fault shows before any time is spent
                listed.append(_Problem(str(label), None, arguments.copy))
        except QcoreError as error:
            raise type(error)(f"{label}: {error}") from None
    return listed


def _is_finite(problem: Mapping[str, Any]) -> bool:
    return "levels" in problem or is_block_list(problem["local"])


def _as_arrays(problem: dict[str, Any]) -> dict[str, Any]:
    """Blocks as float64 arrays. G does not depend on the boundary, so for G it is left out."""
    reader = Reader(problem.get("time", "continuous"))
    arguments = {key: value for key, value in problem.items() if key in ("levels", "time")}
    for key, value in problem.items():
        if key in REPEATING or (key not in arguments and _is_finite(problem)):
            arguments[key] = (reader.blocks if is_block_list(value) else reader.block)(value, key)
    return arguments


def _reference_of(problem: Mapping[str, Any]) -> FiniteReference | InfiniteReference:
    return FiniteReference(problem) if _is_finite(problem) else InfiniteReference(problem)


def _run_problem(
    problem: _Problem, entrants: Mapping[str, str | Solver] | None, timeout: float
) -> Iterable[BenchRow]:
    arguments = problem.build()
    reference = _reference_of(arguments)
    function: Solver = fundamental_matrices
    methods, wanted, kind = INFINITE_METHODS, "G", "finite"
    if reference.levels:
        function, methods, wanted, kind = solve_finite, FINITE_METHODS, "probabilities", "infinite"
    load = problem.load or _if_finite(reference.load)
    for label, solver in (entrants or dict(zip(methods, methods, strict=True))).items():
        if callable(solver) or solver in methods:
            call = solver if callable(solver) else partial(function, method=solver)
            trial = run_trial(call, arguments, wanted, reference.shape, timeout)
        else:
            trial = Trial("unsupported", f"{solver} is for {kind} QBDs")
        status, residual, error = trial.status, None, None
        if trial.answer is not None:
            with np.errstate(all="ignore"):
                residual, error = reference.residual(trial.answer), reference.error(trial.answer)
            if not (residual if error is None else error) <= _ACCEPTED_ERROR:
                status = "inaccurate"
        yield BenchRow(
            problem.name,
            reference.order,
            load,
            reference.levels,
            label,
            status,
            trial.seconds,
            trial.iterations,
            _if_finite(residual),
            _if_finite(error),
            trial.note,
        )


def _if_finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None
