import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qcore.io.toml_edit import apply_model, edit_model
from qcore.io.toml_layout import comments, statements
from qcore.io.toml_text import dumps

TOP = '# Our cluster\nname = "x"  # working title\n\n'
A = """\
# The front end
[stations.a]
arrivals = { rate = 1.30, scv = 2e0 }  # measured
capacity = 1_000   # plenty
routes = {b=1.0}

"""
B = """\
# The back end
[stations.b]
servers = 2
[stations.b.service]
rate = 3  # a guess
"""
TEXT = TOP + A + B


@pytest.fixture
def model():
    return tomllib.loads(TEXT)


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_only_the_changed_values_change(model, end):
    text = TEXT.replace("\n", end)
    assert apply_model(text, model) == text
    model["stations"]["a"]["arrivals"]["scv"] = 4.5
    model["stations"]["b"]["service"]["rate"] = 7
    assert apply_model(text, model) == text.replace("2e0", "4.5").replace("= 3", "= 7")


def test_added_and_removed_keys(model):
    model["population"] = 3
    model["stations"]["a"].update(position=[1, 2], capacity=None)
    del model["stations"]["a"]["arrivals"]["scv"]
    expected = (
        TEXT.replace("title\n", "title\npopulation = 3\n")
        .replace(", scv = 2e0", "")
        .replace("capacity = 1_000   # plenty\n", "")
        .replace("{b=1.0}\n", "{b=1.0}\nposition = [1, 2]\n")
    )
    assert apply_model(TEXT, model) == expected


def test_comments_follow_their_station(model):
    a, b = model["stations"].values()
    assert apply_model(TEXT, model | {"stations": {"b": b}}) == TOP + B
    assert apply_model(TEXT, model | {"stations": {"b": b, "a": a}}) == TOP + B + A
    renamed = apply_model(TEXT, model | {"stations": {"a": a, "c d": b}})
    assert renamed == TEXT.replace("stations.b", 'stations."c d"')
    added = apply_model(TEXT, model | {"stations": {"a": a, "b": b, "c": {"servers": 1}}})
    assert added == TEXT + "\n[stations.c]\nservers = 1\n"


def test_stations_written_inline():
    text = "[stations]  # all\na = { capacity = 1 }  # one\n"
    assert apply_model(text, {"stations": {"a": {"capacity": 2}}}) == text.replace("1", "2")


NAMES = st.sampled_from(["a", "b", "rate", "service"]) | st.text(max_size=4)
NUMBERS = st.integers(-(2**63), 2**63 - 1) | st.floats(allow_nan=False)
VALUES = NUMBERS | st.text(max_size=8) | st.lists(st.lists(NUMBERS, max_size=6), max_size=3)
TABLES = st.dictionaries(NAMES, VALUES | st.dictionaries(NAMES, VALUES, max_size=3), max_size=3)


@given(st.dictionaries(NAMES, TABLES, min_size=1, max_size=3))
def test_text_always_reads_as_the_model(stations):
    model = {"name": "x", "stations": stations}
    for text in (dumps(model), apply_model(TEXT, model), apply_model("not = = toml", model)):
        assert tomllib.loads(text) == model
        assert list(tomllib.loads(text)["stations"]) == list(stations)


NOTES = "# NOTES\n# 2024-03: checked against production\n"
SHOP = "# Shop. Rates are per second.\n"
LAYOUTS = {
    "plain": f"""{SHOP}[stations.front]
arrivals.rate = 1 # front 1
service.rate = 2 # front 2
routes.db = 0.8 # from the log

# db 1
[stations.db]
service = {{ rate = 3 }} # db 2

[stations.spare] # spare 1
[stations.spare.service]
rate = 3 # spare 2

{NOTES}""",
    "bare header": f"""{SHOP}[stations] # all of them
# From the sheet.

[stations.front] # front 1
arrivals = {{ rate = 1 }}
service = {{ rate = 2 }} # front 2
[stations.front.routes]
db = 0.8 # from the log
[stations.db]
# db 1
service.rate = 3 # db 2
[stations.spare.service] # spare 1
rate = 3 # spare 2
{NOTES}""",
    "inline": f"""{SHOP}[stations]
# front 1
front = {{ arrivals = {{ rate = 1 }}, service.rate = 2, routes = {{ db = 0.8 }} }} # front 2
# db 1
db = {{ service = {{ rate = 3 }} }} # db 2
# spare 1
spare = {{ service = {{ rate = 3 }} }} # spare 2

{NOTES}""",
    "dotted": f"""{SHOP}[stations]
# front 1
front.arrivals = {{ rate = 1 }}
front.service = {{ rate = 2 }} # front 2
front.routes.db = 0.8 # from the log

# db 1
'db'.service.rate = 3 # db 2

# spare 1
spare . service.rate = 3 # spare 2

{NOTES}""",
    "dotted from the top": f"""{SHOP}stations.front.arrivals = {{ rate = 1 }} # front 1
stations.front.service = {{ rate = 2 }} # front 2
stations.front.routes = {{ db = 0.8 }} # from the log

# db 1
stations.db.service.rate = 3 # db 2
# spare 1
stations.spare.service.rate = 3 # spare 2

{NOTES}""",
}


def with_successors(text, successors):
    """The model of a text, after its stations were renamed or deleted."""
    stations = {}
    for old, table in tomllib.loads(text)["stations"].items():
        routes = {successors.get(k, k): x for k, x in table.pop("routes", {}).items()}
        routes.pop(None, None)
        stations[successors.get(old, old)] = table | ({"routes": routes} if routes else {})
    stations.pop(None, None)
    return {"stations": stations}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    "successors",
    [
        {},
        {"front": None},
        {"spare": None},
        {"db": "data base"},
        {"db": "old", "spare": "db"},
        {"db": None, "spare": "db"},
        {"db": "spare", "spare": "db"},
    ],
    ids=str,
)
def test_comments_stay_with_their_station_in_every_layout(layout, successors):
    text = LAYOUTS[layout]
    model = with_successors(text, successors)
    for table in model["stations"].values():
        table.update(position=[1, 2], classes={"gold": {"service": {"mean": 1}}})
    model["stations"]["new"] = {"service": {"rate": 9}, "capacity": 3}
    model = {"name": "shop", "classes": {"gold": {"priority": 1}}, **model}
    edited, lost = edit_model(text, model, {"stations": successors})
    assert (tomllib.loads(edited), lost) == (model, [])
    gone = [old for old, new in successors.items() if new is None]
    gone += ["from the log"] if {"front", "db"} & set(gone) else []
    assert comments(edited) == [c for c in comments(text) if not c[2:].startswith(tuple(gone))]
    for old in {"front", "db", "spare"}.difference(gone):
        (line,) = (s for s in statements(edited) if f"# {old} 2" in edited[s.start : s.end])
        assert line.path[1] == successors.get(old, old)


def test_a_changed_law_keeps_what_was_said_of_it():
    text = "[stations.a]\nservice.rate = 2 # measured\nservice.scv = 3 # a guess\n"
    model = {"stations": {"a": {"service": {"mean": 0.5}}}}
    assert apply_model(text, model) == "[stations.a]\nservice.mean = 0.5 # measured\n# a guess\n"


def test_comments_inside_a_list_are_kept_or_reported():
    text = '[classes.c]\npath = [\n  "a", # in\n  "b#", # out\n]\n'
    renamed = edit_model(text, {"classes": {"c": {"path": ["a", "z"]}}})
    assert renamed == (text.replace("b#", "z"), [])
    assert edit_model(text, {"classes": {"c": {"path": ["a"]}}}).lost == ["# in", "# out"]


def test_what_is_no_part_of_a_model_stays():
    text = 'x = nan # odd\nnote = """\n[stations.z] # no\n"""\n[[log]]\nat = 1979-05-27 07:32:00\n'
    model = tomllib.loads(text) | {"stations": {"a": {"servers": 2}}}
    assert apply_model(text, model) == text + "\n[stations.a]\nservers = 2\n"


SHAPES = st.recursive(
    st.integers(0, 2),
    lambda inner: st.dictionaries(
        st.sampled_from(["service", "rate", "mean", "routes", "db", "classes"]), inner, max_size=3
    ),
    max_leaves=6,
).filter(lambda value: isinstance(value, dict) and "classes" not in value)


@given(
    st.sampled_from(list(LAYOUTS.values())),
    st.dictionaries(st.sampled_from(["front", "db", "spare", "new"]), SHAPES, min_size=1),
)
def test_no_edit_needs_the_file_written_afresh(text, stations):
    edited, lost = edit_model(text, {"stations": stations}, {})
    assert (tomllib.loads(edited), lost) == ({"stations": stations}, [])
    assert SHOP in edited
    assert NOTES in edited
