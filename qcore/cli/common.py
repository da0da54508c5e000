"""The flags and the output that the commands share."""

import argparse
import json
import os
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from qcore.cli.console import show
from qcore.errors import ModelError
from qcore.io.files import path_text, write_atomically
from qcore.report.tables import Rows, csv_table, text_table

PRECISION_OPTIONS = ("precision", "max_completions", "seed")


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", metavar="MODEL", help="a .toml, .json, .jsimg, .jsimw or .jmva file"
    )


def add_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--format",
        choices=("table", "json", "csv"),
        help="default: what the name of --output ends in, otherwise table",
    )
    parser.add_argument("--output", "-o", metavar="FILE", help="write here, not to standard output")


def add_method(parser: argparse.ArgumentParser, methods: Iterable[str]) -> None:
    parser.add_argument(
        "--method", default="auto", metavar="NAME", help=f"auto (default), {', '.join(methods)}"
    )
    parser.add_argument(
        "--effort", type=int, metavar="N", help="1 is fastest, 3 most accurate; the default is 2"
    )


def add_precision(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--precision",
        type=float,
        metavar="SHARE",
        help="bring the intervals within this share of the values, simulating if need be",
    )
    parser.add_argument(
        "--max-completions", type=float, metavar="N", help="the budget of each simulation"
    )
    parser.add_argument("--seed", type=int, metavar="N", help="makes any simulation repeatable")


def add_vary(parser: argparse.ArgumentParser, metavar: str, examples: str) -> None:
    parser.add_argument(
        "--vary", required=True, action="append", metavar=metavar, help=f"such as {examples}"
    )


def add_workers(parser: argparse.ArgumentParser, kind: str, default: int | None = None) -> None:
    parser.add_argument(
        "--workers", type=int, default=default, metavar="N", help=f"{kind} (default 1)"
    )


def add_listing(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--all", action="store_true", help="list every station of a large network")


def add_plot(parser: argparse.ArgumentParser, content: str) -> None:
    parser.add_argument("--plot", metavar="FILE", help=f"draw {content}, as .png, .svg or .pdf")


def add_scheduler(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


def given(arguments: argparse.Namespace, *keys: str) -> dict[str, Any]:
    """Those of the flags that were set."""
    return {key: value for key in keys if (value := getattr(arguments, key, None)) is not None}


def write(text: str, output: str | None) -> None:
    text = text if text.endswith("\n") else text + "\n"
    if output in (None, "-"):
        show(text)
    else:
        write_atomically(str(output), text)


def format_of(arguments: argparse.Namespace) -> str:
    ending = Path(arguments.output or "").suffix.lower().lstrip(".")
    return arguments.format or (ending if ending in ("json", "csv") else "table")


def emit(arguments: argparse.Namespace, *, data: Any, rows: Rows, text: str | None = None) -> None:
    """Give ``data`` as JSON, ``rows`` as CSV, or ``text`` (else the rows) as a table."""
    chosen = format_of(arguments)
    if chosen == "json":
        text = json.dumps(data, indent=2, allow_nan=False)
    elif chosen == "csv":
        text = csv_table(rows)
    write(text_table(rows) if text is None else text, arguments.output)


def check_destinations(arguments: argparse.Namespace) -> None:
    """Refuse, before the work, what would lose its outcome or overwrite its input."""
    sources = given(arguments, "model").values()
    written: dict[str, str] = {}
    for flag, path in given(arguments, "output", "plot", "save").items():
        if path == "-" and flag == "output":
            continue
        real = os.path.realpath(path_text(path))
        if os.path.isdir(real) or not os.path.isdir(os.path.dirname(real)):
            problem = "it is a folder" if os.path.isdir(real) else "its folder does not exist"
            raise ModelError(f"cannot write {path}: {problem}")
        if flag != "save" and real in map(os.path.realpath, sources):
            raise ModelError(f"--{flag} would overwrite the input, {path}")
        if written.setdefault(real, flag) != flag:
            raise ModelError(f"--{written[real]} and --{flag} both name {path}")
    if getattr(arguments, "plot", None) is not None:
        from qcore.report.plot.sheets import picture_format

        picture_format(arguments.plot)


def draw(arguments: argparse.Namespace, sheet: str, *content: Any) -> None:
    """If --plot asks for it, save the figure that this function of ``sheets`` makes."""
    if arguments.plot is not None:
        from qcore.report.plot import sheets

        sheets.save(getattr(sheets, sheet)(*content), arguments.plot)


def executor_of(arguments: argparse.Namespace) -> AbstractContextManager[Any]:
    """The cluster that --scheduler names, or None."""
    if arguments.scheduler is None:
        return nullcontext()
    if (arguments.workers or 1) != 1:
        raise ModelError("give either --workers or --scheduler, not both")
    from qcore.studies.executors import cluster

    return cluster(arguments.scheduler)
