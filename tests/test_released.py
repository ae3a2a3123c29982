"""What a release offered stays: names, argument positions, defaults, flags, report keys and pickles."""

import json
import pickle
import shlex

import pytest
import surface
from reports import read_report
from support import ROOT, cli

import distbcg
from distbcg.cli.main import make_parser

STORED = ROOT / "tests" / "stored"


@pytest.fixture(scope="module", params=sorted(STORED.glob("surface-*.json")), ids=lambda path: path.stem)
def then(request):
    return json.loads(request.param.read_text())


@pytest.fixture(scope="module")
def now():
    return surface.describe(make_parser())


def test_arguments_keep_their_names_places_and_defaults(then, now):
    for name, old in then["calls"].items():
        new = now["calls"][name]
        positional = [p for p in old if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(positional)] == positional, name
        assert [p for p in old if p not in new] == [], name
        assert [p for p in new if p not in old and p[2] == "required" and p[1] != "VAR_KEYWORD"] == [], name


def test_attributes_and_options_stay(then, now):
    for name, old in then["attributes"].items():
        assert set(old) <= set(now["attributes"][name]), name
    assert then["options"].items() <= now["options"].items()


def test_flags_keep_their_defaults_and_choices(then, now):
    for word, (default, count, choices) in then["flags"].items():
        assert now["flags"][word][:2] == [default, count], word
        assert set(choices) <= set(now["flags"][word][2]), word


def keys(value, path=""):
    if isinstance(value, list):
        return {key for item in value for key in keys(item, path)}
    if not isinstance(value, dict):
        return set()
    return {found for key, item in value.items() for found in (f"{path}/{key}", *keys(item, f"{path}/{key}"))}


@pytest.mark.parametrize("name", ["report-1.json", "bench-1.json", "scaling-1.json"])
def test_reports_keep_their_keys(name, tmp_path):
    old = read_report(STORED / name)
    done = cli(shlex.join(old["command"]), cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert keys(old) <= keys(read_report(tmp_path / name))


def test_pickles_open():
    history, reasons = pickle.loads((STORED / "history-1.pickle").read_bytes())
    assert isinstance(history, distbcg.History) and history.upper.shape == (3, 1)
    assert [reason.name for reason in reasons] == json.loads((STORED / "surface-1.json").read_text())[
        "attributes"
    ]["Reason"]
    assert (distbcg.History.__module__, distbcg.Reason.__module__) == ("distbcg.result", "distbcg.reason")
