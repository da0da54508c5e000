"""``qcore design``."""

import argparse
import contextlib
import os
import threading
import webbrowser
import zlib
from pathlib import Path

from qcore import _checks as check
from qcore.designer.server import DesignerServer
from qcore.designer.session import Session
from qcore.errors import ModelError
from qcore.io.files import path_text

_USUAL_PORTS = range(20_000, 30_000)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model",
        metavar="MODEL",
        nargs="?",
        help="a .toml, .json, .jsimg, .jsimw or .jmva file to open, or the name for a new one",
    )
    parser.add_argument(
        "--port", type=int, metavar="N", help="default: one that goes with the folder"
    )
    parser.add_argument("--no-browser", action="store_true", help="only print the address")


def _server(model: Path | None, port: int | None) -> DesignerServer:
    session = Session(model)
    if port is None:
        # A browser keeps its drafts by port, so a folder gets the same one again if it is free.
        folder = os.fsencode(os.path.realpath(Path() if model is None else model.parent))
        with contextlib.suppress(ModelError):
            return DesignerServer(session, _USUAL_PORTS[zlib.crc32(folder) % len(_USUAL_PORTS)])
    return DesignerServer(session, port or 0)


def run(arguments: argparse.Namespace) -> None:
    port = arguments.port and check.count(arguments.port, "--port", least=0, most=65535)
    model = None if arguments.model is None else Path(os.path.realpath(path_text(arguments.model)))
    with _server(model, port) as server, contextlib.suppress(KeyboardInterrupt):
        print(f"The designer is at {server.url}\nPress Ctrl-C to stop it.", flush=True)
        if not arguments.no_browser:
            # Some browsers return only when they close, and need the server meanwhile.
            threading.Thread(target=webbrowser.open, args=(server.url,), daemon=True).start()
        server.serve_forever()
