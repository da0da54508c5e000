"""The designer's HTTP server: who may ask, how much, and how answers travel."""

import contextlib
import json
import secrets
import socket
import socketserver
import threading
import time
import traceback
from collections.abc import Callable
from functools import partial
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any

from qcore.designer.cancellation import while_connected
from qcore.designer.session import Session, Table
from qcore.designer.storage import ConflictError
from qcore.errors import ModelError, QcoreError, UnsupportedError

MAX_REQUEST_BYTES = 8 * 2**20
LOOPBACK = "127.0.0.1"
STATIC = Path(__file__).with_name("static")
_CONTENT_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Referrer-Policy": "same-origin",  # the address holds the token
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_CALLS = {
    f"api/{call.__name__}": call
    for call in (
        Session.start,
        Session.files,
        Session.open,
        Session.save,
        Session.revision,
        Session.kept,
        Session.rate,
        Session.distributions,
    )
}
_LINGER_SECONDS = 1.0


class DesignerServer(socketserver.ThreadingTCPServer):
    """Serves one session at ``url``, on loopback, to whoever has the token in that address."""

    daemon_threads = True
    allow_reuse_address = not hasattr(socket, "SO_EXCLUSIVEADDRUSE")  # Windows would share it
    request_queue_size = 64

    def __init__(self, session: Session, port: int = 0) -> None:
        self.session = session
        self.token = secrets.token_urlsafe(24)
        self.closing = threading.Event()
        # A request's path is only ever looked up here, never joined to a folder.
        self.files = {
            file.relative_to(STATIC).as_posix(): file
            for file in STATIC.rglob("*")
            if file.suffix in _CONTENT_TYPES
        }
        try:
            super().__init__((LOOPBACK, port), _Handler)
        except OSError as error:
            raise ModelError(f"cannot listen on port {port}: {error.strerror}") from None
        self.port = self.server_address[1]
        self.url = f"http://{LOOPBACK}:{self.port}/{self.token}/"
        suffix = "" if self.port == 80 else f":{self.port}"
        self.hosts = (LOOPBACK + suffix, "localhost" + suffix)

    def server_close(self) -> None:
        self.closing.set()
        super().server_close()


class _RefusalError(Exception):
    def __init__(self, status: HTTPStatus, message: str) -> None:
        super().__init__(message)
        self.status = status


def _not_json(word: str) -> None:
    raise ValueError(word)


def _json_line(table: Table) -> bytes:
    return json.dumps(table, allow_nan=False).encode() + b"\n"


def _outcome(call: Callable[[], Table]) -> tuple[HTTPStatus, bytes]:
    """The call's answer, or its error with the stations and the key at fault."""
    try:
        return HTTPStatus.OK, _json_line(call())
    except (ConnectionError, TimeoutError):
        raise
    except (QcoreError, OSError, MemoryError) as error:
        station = getattr(error, "station", None)
        problem = {
            "message": str(error) or "there is not enough memory for this",
            "stations": getattr(error, "stations", [] if station is None else [station]),
            "key": getattr(error, "key", None),
            "job_class": getattr(error, "job_class", None),
            "conflict": isinstance(error, ConflictError),
            "unsupported": isinstance(error, UnsupportedError),
            "comments": getattr(error, "comments", []),
        }
        return HTTPStatus.UNPROCESSABLE_ENTITY, _json_line({"error": problem})
    except Exception as error:  # a bug must not cost the user the model in the page
        traceback.print_exc()
        problem = {"message": f"qcore failed unexpectedly: {error!r}"}
        return HTTPStatus.INTERNAL_SERVER_ERROR, _json_line({"error": problem})


class _Handler(BaseHTTPRequestHandler):
    server: DesignerServer
    timeout = 60
    disable_nagle_algorithm = True

    def log_message(self, format: str, *args: Any) -> None:
        """Requests are not logged: their paths hold the token."""

    def handle(self) -> None:
        # A page that has gone, or has cancelled, is no error.
        with contextlib.suppress(ConnectionError, TimeoutError):
            try:
                super().handle()
            except _RefusalError as refusal:
                self._send(refusal.status, _json_line({"error": {"message": str(refusal)}}))
                self._linger()

    def do_GET(self) -> None:
        file = self.server.files.get(self._admitted_path() or "index.html")
        if file is None:
            raise _RefusalError(HTTPStatus.NOT_FOUND, "there is no such page")
        self._send(HTTPStatus.OK, file.read_bytes(), _CONTENT_TYPES[file.suffix])

    def do_POST(self) -> None:
        path = self._admitted_path()
        if path == "api/simulate":
            self._simulate(self._request())
        elif path == "api/solve":
            solve = partial(self.server.session.solve, self._request())
            self._send(*while_connected(self.connection, partial(_outcome, solve)))
        elif path in _CALLS:
            request = self._request()
            self._send(*_outcome(lambda: _CALLS[path](self.server.session, request)))
        else:
            raise _RefusalError(HTTPStatus.NOT_FOUND, "there is no such call")

    def _admitted_path(self) -> str:
        """The path after the token, if the request comes from the designer's own page."""
        host = ",".join(self.headers.get_all("Host", []))
        if host not in self.server.hosts:
            raise _RefusalError(HTTPStatus.FORBIDDEN, "the Host is not this server")
        if any(origin != f"http://{host}" for origin in self.headers.get_all("Origin", [])):
            raise _RefusalError(HTTPStatus.FORBIDDEN, "the Origin is not this server")
        token, slash, path = self.path.partition("?")[0].removeprefix("/").partition("/")
        if not (slash and secrets.compare_digest(token.encode(), self.server.token.encode())):
            message = "the token is wrong; use the whole address that qcore design printed"
            raise _RefusalError(HTTPStatus.FORBIDDEN, message)
        return path

    def _request(self) -> Table:
        if self.headers.get_content_type() != "application/json":
            raise _RefusalError(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, "a request must be JSON")
        length = self.headers.get("Content-Length", "")
        if not length.isdecimal():
            raise _RefusalError(HTTPStatus.LENGTH_REQUIRED, "a request must state its length")
        if float(length) > MAX_REQUEST_BYTES:
            message = f"the request is larger than the limit of {MAX_REQUEST_BYTES >> 20} MiB"
            raise _RefusalError(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, message)
        with contextlib.suppress(ValueError, RecursionError):
            request = json.loads(self.rfile.read(int(length)), parse_constant=_not_json)
            if isinstance(request, dict):
                return request
        raise _RefusalError(HTTPStatus.BAD_REQUEST, "a request must be a JSON object")

    def _simulate(self, request: Table) -> None:
        """A line of JSON for each step, then one for the outcome. Hanging up stops the run."""

        def report(share: float) -> None:
            if self.server.closing.is_set():
                raise ConnectionAbortedError
            self.wfile.write(_json_line({"progress": share}))

        self._send(HTTPStatus.OK, None, "application/x-ndjson")
        self.wfile.write(_outcome(lambda: self.server.session.simulate(request, report))[1])

    def _send(self, status: HTTPStatus, body: bytes | None, kind: str = "application/json") -> None:
        self.send_response(status)
        length = {} if body is None else {"Content-Length": str(len(body))}
        for header in {**_HEADERS, "Content-Type": kind, **length}.items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(body or b"")

    def _linger(self) -> None:
        """Discard what still arrives; closing on unread bytes would lose the refusal."""
        deadline = time.monotonic() + _LINGER_SECONDS
        with contextlib.suppress(OSError):
            self.connection.shutdown(socket.SHUT_WR)
            self.connection.settimeout(_LINGER_SECONDS)
            while self.connection.recv(2**16) and time.monotonic() < deadline:
                pass
