import shutil
import threading

import pytest

from qcore.designer.server import DesignerServer
from qcore.designer.session import Session
from tests.designer.clients import Client, Designer

# These keep Chromium off the network.
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE_MS = 60_000


@pytest.fixture
def folder(tmp_path):
    """The model's folder. Its parent is for what must stay out of reach."""
    (tmp_path / "models").mkdir()
    return tmp_path / "models"


@pytest.fixture
def serve(folder, monkeypatch):
    servers = []
    monkeypatch.chdir(folder)

    def start(name=None, port=0):
        server = DesignerServer(Session(name and folder / name), port)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        servers.append(server)
        return server

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


@pytest.fixture
def client(serve):
    return Client(serve().url)


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("there is no chromium on PATH")
    playwright.expect.set_options(timeout=PATIENCE_MS)
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium, args=FLAGS)


@pytest.fixture
def design(browser, serve):
    """Opens the page. A script error, a blocked resource or a foreign request fails the test."""
    page = browser.new_page(viewport={"width": 1360, "height": 900})
    page.set_default_timeout(PATIENCE_MS)
    faults, urls = [], []
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.on("console", lambda line: "Content Security" in line.text and faults.append(line.text))

    page.on("request", lambda sent: sent.url.startswith(tuple(urls)) or faults.append(sent.url))

    def start(name=None, port=0):
        server = serve(name, port)
        urls.append(server.url)
        page.goto(server.url)
        return Designer(page, server)

    yield start
    page.context.close()
    assert faults == []
