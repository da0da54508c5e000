"""The flags and the output that the commands share."""

import argparse
import json
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from qcore.io.files import write_atomically
from qcore.report.tables import Rows, csv_table, printable, text_table


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a .toml, .json, .jsimg or .jsimw file")


def add_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--format",
        choices=("table", "json", "csv"),
        help="default: what the name of --output ends in, otherwise table",
    )
    parser.add_argument("--output", "-o", metavar="FILE", help="write here, not to standard output")


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        print(f"warning: {printable(message)}", file=sys.stderr)


def complain(problem: object, status: int) -> int:
    print("error:", "\n".join(map(printable, str(problem).split("\n"))), file=sys.stderr)
    return status


def write(text: str, output: str | None) -> None:
    text = text if text.endswith("\n") else text + "\n"
    if output in (None, "-"):
        encoding = sys.stdout.encoding or "utf-8"
        sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
    else:
        write_atomically(str(output), text)


def emit(arguments: argparse.Namespace, *, data: Any, rows: Rows, text: str | None = None) -> None:
    """Give ``data`` as JSON, ``rows`` as CSV, or ``text`` (else the rows) as a table."""
    chosen = arguments.format or Path(arguments.output or "").suffix.lower().lstrip(".")
    if chosen == "json":
        text = json.dumps(data, indent=2, allow_nan=False)
    elif chosen == "csv":
        text = csv_table(rows)
    write(text_table(rows) if text is None else text, arguments.output)
