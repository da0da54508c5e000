"""``qcore bench``."""

import argparse
import contextlib
import functools
import importlib
import os
import runpy
import sys
from typing import Any

from qcore import _checks as check
from qcore.cli import common
from qcore.errors import ModelError
from qcore.report.tables import text_table
from qcore.studies.bench import BUILT_IN, bench
from qcore.studies.bench_problems import FAMILIES
from qcore.studies.bench_trial import Solver


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers, not {check.show(text)}") from None


def _words(text: str) -> list[str]:
    return text.split(",")


def configure(parser: argparse.ArgumentParser) -> None:
    def add_list(flag: str, kind: Any, metavar: str, text: str) -> None:
        parser.add_argument(flag, type=kind, nargs="+", action="extend", metavar=metavar, help=text)

    own = "FILE.py:FUNCTION or MODULE:FUNCTION"
    add_list("--solvers", _words, "NAME", f"{', '.join(BUILT_IN)}, or {own} (default: all)")
    add_list("--families", _words, "NAME", f"{', '.join(FAMILIES)} (default: all)")
    add_list("--sizes", _numbers, "M", "states in a level (default 4,16,64)")
    add_list("--loads", _numbers, "LOAD", "default 0.5,0.95")
    add_list("--levels", _numbers, "N", "solve finite chains of this many levels, not for G")
    add_list("--problems", lambda path: [path], "FILE", "your blocks, as .npz, .mat or .json")
    parser.add_argument("--timeout", type=float, metavar="SECONDS", help="for a call (default 10)")
    parser.add_argument("--seed", type=int, metavar="N", help="for the families (default 0)")
    common.add_output(parser)
    common.add_plot(parser, "each solver's time and error")


@functools.cache
def _load(address: str) -> Solver:
    source, _, name = address.rpartition(":")
    is_file = source.endswith(".py")
    # As for a script, the solver's own neighbours can be imported.
    sys.path.append(os.path.dirname(os.path.abspath(source)) if is_file else os.getcwd())
    try:
        with contextlib.redirect_stdout(sys.stderr):
            names = runpy.run_path(source) if is_file else vars(importlib.import_module(source))
    except (Exception, SystemExit) as error:
        raise ModelError(f"cannot load {source}: {type(error).__name__}: {error}") from None
    functions = [key for key, value in names.items() if callable(value) and key[0] != "_"]
    if not callable(names.get(name)):
        raise ModelError(f"{source} has no function {name!r}; {check.suggestion(name, functions)}")
    return names[name]


def _call(address: str, /, **problem: Any) -> Any:
    return _load(address)(**problem)


def _solver(word: str) -> str | Solver:
    if ":" not in word:
        return word
    _load(word)
    # A function from a file does not pickle, but its address does.
    return functools.partial(_call, word)


def run(arguments: argparse.Namespace) -> None:
    options: dict[str, Any] = {
        key: [item for group in groups for item in group]
        for key in ("solvers", "families", "sizes", "loads", "levels", "problems")
        if (groups := getattr(arguments, key))
    }
    if arguments.problems and not arguments.families and (arguments.sizes or arguments.loads):
        raise ModelError("--sizes and --loads apply to --families, not to --problems")
    if arguments.solvers:
        options["solvers"] = {word: _solver(word) for word in options["solvers"]}
    options |= common.given(arguments, "timeout", "seed")
    common.check_destinations(arguments)
    result = bench(**options, progress=bool(sys.stderr and sys.stderr.isatty()))
    data = result.to_dict()
    rows = data["rows"]
    filled = [key for key in rows[0] if any(row[key] not in (None, "") for row in rows)]
    shown = [{key: _shown(key, row[key]) for key in filled} for row in rows]
    common.emit(arguments, data=data, rows=rows, text=text_table(shown))
    common.draw(arguments, "bench_sheet", result)


def _shown(key: str, value: Any) -> Any:
    if value is None:
        return None
    if key == "load":
        return f"{value:.10g}"
    if key == "seconds":
        return f"{value:.2e}"
    return f"{value:.1e}" if key in ("residual", "error") else value
