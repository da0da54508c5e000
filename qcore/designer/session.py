"""What the page can ask for. Each request is a table of JSON values, and so is its answer."""

import itertools
import math
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore.analysis.methods import METHODS, solve
from qcore.designer.folder import Folder
from qcore.designer.page_model import PageModels
from qcore.designer.storage import Storage
from qcore.errors import ModelError
from qcore.io.toml_edit import Successors
from qcore.network import Network, Result
from qcore.network.process_schema import as_process
from qcore.simulation import simulate

Table = dict[str, Any]
_MOST_BARS = 120
_UNDRAWN_TAIL = 1e-4
_REMEMBERED_RESULTS = 4


def _field(request: Table, key: str, kind: Any) -> Any:
    value = request.get(key)
    if not isinstance(value, kind):
        raise ModelError(f"the request's {key} cannot be {check.show(value)}")
    return value


def _successors(request: Table) -> Successors | None:
    groups = _field(request, "successors", dict | None)
    for group in groups or ():
        names = _field(groups, group, dict)
        for name in names:
            _field(names, name, str | None)
    return groups


class Session:
    """One run of the designer, on the folder of ``model`` or else the working directory."""

    def __init__(self, model: Path | None = None) -> None:
        self._folder = Folder(Path() if model is None else model.parent)
        self._storage = Storage(self._folder)
        self._models = PageModels()
        self._first_name = None if model is None else model.name
        self._latest: Network | None = None  # while it lives, its traces are not read again
        self._numbers = itertools.count(1)
        # Recent results, for their distributions. Solving must not push a simulation out.
        self._analyses: deque[tuple[int, Result]] = deque(maxlen=_REMEMBERED_RESULTS)
        self._simulations: deque[tuple[int, Result]] = deque(maxlen=_REMEMBERED_RESULTS)
        self.open({"name": self._first_name})  # an unreadable file is refused at once

    def start(self, request: Table) -> Table:
        methods = ["auto", *METHODS]
        return {"name": self._first_name, "methods": methods, "folder": str(self._folder.path)}

    def files(self, request: Table) -> Table:
        return {"folder": str(self._folder.path), "names": self._folder.model_names()}

    def open(self, request: Table) -> Table:
        document, name, revision, notes = self._storage.open(_field(request, "name", str | None))
        model = self._models.for_page(document)
        return {"model": model, "name": name, "revision": revision, "notes": notes}

    def save(self, request: Table) -> Table:
        revision = self._storage.save(
            _field(request, "name", str),
            self._models.document(request.get("model")),
            revision=_field(request, "revision", str | None),
            replace=_field(request, "replace", bool),
            deleted=_field(request, "deleted", list),
            successors=_successors(request),
            source=_field(request, "source", str | None),
            may_lose=_field(request, "may_lose", list | None),
        )
        return {"revision": revision}

    def revision(self, request: Table) -> Table:
        return {"revision": self._storage.revision(_field(request, "name", str))}

    def kept(self, request: Table) -> Table:
        """The TOML of values that stay here, with which the page can write a model by itself."""
        return {"texts": self._models.texts(_field(request, "handles", list))}

    def rate(self, request: Table) -> Table:
        """That of a process, which the page carries over when another law is chosen."""
        process = self._models.unpacked(request.get("process"))
        self._folder.check_paths({"stations": {"any": {"service": process}}})
        rate = as_process(process, self._folder.path).rate
        return {"rate": rate if math.isfinite(rate) else None}

    def solve(self, request: Table) -> Table:
        network = self._network(request)
        started = time.perf_counter()
        return self._answer(solve(network, request.get("method", "auto")), started, self._analyses)

    def simulate(self, request: Table, progress: Callable[[float], None]) -> Table:
        network = self._network(request)
        started = time.perf_counter()
        result = simulate(network, precision=request.get("precision"), progress=progress)
        return self._answer(result, started, self._simulations)

    def distributions(self, request: Table) -> Table:
        """A station's queue length under each of some results, in bars of one common width."""
        known = dict((*self._analyses, *self._simulations))
        name, numbers = _field(request, "station", str), _field(request, "results", list)
        laws = []
        for number in numbers[:_REMEMBERED_RESULTS]:
            result = known.get(number) if isinstance(number, int) else None
            if result is None or name not in result.stations:
                raise ModelError("this result is no longer held; change the model to renew it")
            laws.append(result.stations[name].jobs_distribution)
        return _bars(laws)

    def _network(self, request: Table) -> Network:
        document = self._models.document(request.get("model"))
        self._folder.check_paths(document)
        network = self._latest = Network.from_dict(document, folder=self._folder.path)
        return network

    def _answer(self, result: Result, started: float, recent: deque[tuple[int, Result]]) -> Table:
        seconds, number = time.perf_counter() - started, next(self._numbers)
        recent.append((number, result))
        return {**result.to_dict(), "number": number, "seconds": seconds}


def _bars(laws: list[check.Array]) -> Table:
    """The laws up to where their tails are too small to see, summed over runs of ``width``."""
    ends = (int(np.searchsorted(np.cumsum(law), law.sum() - _UNDRAWN_TAIL)) + 1 for law in laws)
    length = max(ends, default=1)
    width = math.ceil(length / _MOST_BARS)
    count = math.ceil(length / width)
    shown = (law[: count * width] for law in laws)
    bars = [np.bincount(np.arange(len(law)) // width, law, count).tolist() for law in shown]
    return {"width": width, "bars": bars}
