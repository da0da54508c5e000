"""Two users of the designer: one speaks HTTP, the other has a mouse and a keyboard."""

import json
from http.client import HTTPConnection
from urllib.parse import urlsplit

QUEUE = "[stations.a]\narrivals = { rate = 1.0 }\nservice = { rate = 2.0 }\n"
EVERY_KEY = """\
# Every key that names a station.
[classes.web]  # browsers
priority = 1

[classes.video]
arrivals = { rate = 0.2 }
path = ["gate", "pool", "disk"]  # in order

[classes.batch]
population = 2
reference = "disk"

[stations.gate]
service = "instant"
routing = "round-robin"  # in turn
routes = { pool = 0.5, spare = 0.5 }
classes.web.arrivals = { rate = 0.5 }

[stations.pool]
service = { mean = 0.5 }
capacity = 3
discipline = "priority"
patience = { mean = 2 }
abandon = { spare = 0.5 }  # half try again
overflow = ["spare", "disk"]

[stations.pool.classes.web]
becomes = { web = 0.5 }
routes = { spare = 0.1 }  # to be logged

[stations.spare]
service = { mean = 0.4 }
capacity = 1
speeds = [1, 1.5]
multiplier = 2

[stations.disk]
service = { mean = 0.3 }
classes.batch.routes = { disk = 1 }
"""


def page_model(**stations):
    return {"settings": {}, "stations": [{"name": n, "table": t} for n, t in stations.items()]}


class Client:
    def __init__(self, url):
        address = urlsplit(url)
        self.host, self.port, self.root = address.netloc, address.port, address.path

    def send(self, path, body=None, headers=None):
        """The response to a GET or, with a body, a POST. A header set to None is left out."""
        usual = {"Host": self.host, "Content-Type": "application/json"}
        if body is not None:
            usual["Content-Length"] = str(len(body))
        connection = HTTPConnection("127.0.0.1", self.port, timeout=60)
        target = path if path.startswith("/") else self.root + path
        connection.putrequest("GET" if body is None else "POST", target, skip_host=True)
        for key, value in {**usual, **(headers or {})}.items():
            if value is not None:
                connection.putheader(key, value)
        connection.endheaders(body)
        return connection.getresponse()

    def call(self, call, /, **request):
        with self.send(f"api/{call}", json.dumps(request).encode()) as response:
            return json.loads(response.readlines()[-1])

    def save(self, opened, **changes):
        return self.call("save", **{**opened, "replace": True, "deleted": [], **changes})


class Designer:
    def __init__(self, page, server=None):
        self.page, self.server = page, server
        self.settle()

    def settle(self):
        """Wait until the answer to the present model is shown, and drawn."""
        self.page.wait_for_selector("#results[aria-busy=false]")
        self.page.evaluate("new Promise(requestAnimationFrame)")

    def click(self, name):
        self.page.get_by_role("button", name=name, exact=True).last.click()

    def field(self, name):
        return self.page.get_by_label(name, exact=True)

    def fill(self, values):
        for name, value in values.items():
            self.field(name).fill(str(value))

    def rename(self, name):
        self.field("Station name").fill(name)
        self.page.keyboard.press("Enter")

    def drawn(self):
        """What the canvas shows of each station, by its label."""
        self.settle()
        stations = self.page.evaluate(
            """async () => {
              const { graph } = await import("./canvas.js");
              const { left, top } = graph.container().getBoundingClientRect();
              return graph.nodes(".station").map((node) => ({
                ...node.data(),
                position: node.position(),
                caption: graph.getElementById(`${node.id()}-caption`).data("label"),
                at: [left + node.renderedPosition("x"), top + node.renderedPosition("y")],
              }));
            }"""
        )
        return {station["label"]: station for station in stations}

    def select(self, name):
        self.page.mouse.click(*self.drawn()[name]["at"])
        self.settle()

    def drag(self, start, end):
        self.page.mouse.move(*start)
        self.page.mouse.down()
        self.page.mouse.move(*end, steps=3)
        self.page.mouse.up()

    def connect(self, source, target):
        """Drag a station's arrow to another station, or to a point."""
        self.select(source)
        self.page.locator("#handle").hover()
        self.page.mouse.down()
        end = self.drawn()[target]["at"] if isinstance(target, str) else target
        self.page.mouse.move(*end, steps=2)
        self.page.mouse.up()

    def table(self, kind="analysis"):
        """The texts in the rows of one kind, by station and measure."""
        self.settle()
        rows = self.page.locator(f"tr.{kind}").evaluate_all(
            """(rows) => rows.map((row) => [
              row.parentNode.rows[0].cells[0].textContent,
              [...row.querySelectorAll("td")].map((td) => [td.dataset.measure, td.textContent]),
            ])"""
        )
        return {name: {key: text for key, text in cells if text} for name, cells in rows}

    def save(self):
        self.click("Save")
        self.page.wait_for_selector("#file-state:text-is('saved')")

    def choose(self, choices):
        for name, text in choices.items():
            self.field(name).select_option(label=text)

    def unfold(self, title):
        self.page.locator("summary", has_text=title).click()

    def links(self):
        """What the canvas shows of each link, by the labels of its ends and its kind."""
        self.settle()
        links = self.page.evaluate(
            """async () => (await import("./canvas.js")).graph.edges(".link").map(
              (edge) => [edge.source().data("label"), edge.target().data("label"), edge.data()])"""
        )
        return {(source, target, data["kind"]): data for source, target, data in links}

    def simulate(self):
        self.page.select_option("#precision", "0.05")
        self.click("Simulate")
        self.page.wait_for_selector("tr.simulation")
