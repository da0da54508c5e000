import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qcore.io.toml_edit import apply_model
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
