import ast
import pickle
import shutil
from functools import cache

import pytest
from prepared_data import process

from orderlib.estimate.search import estimate
from orderlib.estimate.settings import DECISION_SETTINGS, EstimatorSettings
from orderlib.jobs import Runner
from orderlib.panel.build import build_panel
from orderlib.tasks.jobs import job_key
from orderlib.tasks.workspace import digests

fresh_digest = digests.code_digest.__wrapped__


@pytest.fixture
def library(tmp_path, monkeypatch):
    monkeypatch.setattr(digests, "LIBRARY", tmp_path)
    for name in ("helper.py", "one/a.py", "one/deep/b.py", "two/c.py", "other/d.py"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(b"VALUE = 1\n")
    return tmp_path


@pytest.mark.parametrize(
    ("edited", "changed"),
    [
        ("helper.py", [True, True]),
        ("one/deep/b.py", [True, True]),
        ("one/new.py", [True, True]),
        ("one/deep/device.toml", [True, True]),
        ("two/c.py", [False, True]),
        ("other/d.py", [False, False]),
        ("one/.#a.py", [False, False]),
    ],
)
def test_an_edit_changes_the_digests_that_name_its_package(library, edited, changed):
    calls = [("orderlib.one",), ("orderlib.one", "orderlib.two")]
    before = [fresh_digest(*names) for names in calls]
    (library / edited).write_bytes(b"VALUE = 2\n")
    assert [fresh_digest(*names) != old for names, old in zip(calls, before, strict=True)] == changed


def test_a_module_stands_for_its_top_package(library):
    assert fresh_digest("orderlib.one.deep.b") == fresh_digest("orderlib.one")
    assert fresh_digest("orderlib.helper") == fresh_digest()


@pytest.mark.parametrize("name", ["orderlib.misspelt", "orderlib.one.misspelt", "orderlib", "numpy.one"])
def test_a_name_that_is_not_in_the_library_is_refused(library, name):
    with pytest.raises(ModuleNotFoundError):
        fresh_digest(name)


def test_a_copy_in_another_place_with_other_line_ends_has_the_same_digest(tmp_path, monkeypatch):
    before = fresh_digest("orderlib.estimate")
    monkeypatch.setattr(digests, "LIBRARY", shutil.copytree(digests.LIBRARY, tmp_path / "orderlib"))
    for file in digests.LIBRARY.rglob("*.py"):
        file.write_text(file.read_text(encoding="utf-8"), encoding="utf-8", newline="\r\n")
    assert fresh_digest("orderlib.estimate") == before


def test_no_source_is_parsed_since_that_is_not_safe_beside_other_threads(monkeypatch):
    with monkeypatch.context() as without_parser:
        without_parser.delattr(ast, "parse")
        found = fresh_digest("orderlib.estimate")
    assert found == digests.code_digest("orderlib.estimate")


def test_another_version_of_a_deciding_package_changes_the_digest(library, tmp_path_factory, monkeypatch):
    before = fresh_digest("orderlib.one")
    installed = tmp_path_factory.mktemp("site") / "pyreadstat-99.dist-info"
    installed.mkdir()
    (installed / "METADATA").write_text("Name: pyreadstat\nVersion: 99\n")
    monkeypatch.syspath_prepend(installed.parent)
    assert fresh_digest("orderlib.one") != before


def fits(data=0, **changes):
    """The key of each job of an estimate, with the name of its class and its pickled result."""
    states, actions = process(data, patients=6, steps=70, slopes=(0.2, 0.6))
    found = {}

    class Noting(Runner):
        def run(self, panel, jobs):
            results = super().run(panel, jobs)
            for job, result in zip(jobs, results, strict=True):
                found[job_key(panel.digest(), job)] = type(job).__name__, pickle.dumps(result)
            return results

    settings = EstimatorSettings(**{"max_order": 2, "reach": 1, "splits": 1} | changes)
    estimate(build_panel(states[..., None], actions), settings, Noting())
    return found


usual_fits = cache(lambda method: fits(method=method))
DEFAULT_JOBS = {"ScanJob", "LearnJob", "ChoiceJob", "ShareJob"}
#: Another value of each setting of the fits, and the kinds of job that must then have a new key.
CHANGES = {
    "debiased": {
        "data": (1, DEFAULT_JOBS),
        "max_order": (3, DEFAULT_JOBS),
        "reach": (2, DEFAULT_JOBS),
        "seed": (1, DEFAULT_JOBS),
        "given": (("trend",), {"ScanJob", "LearnJob", "ShareJob"}),
        "directions": (2, {"LearnJob"}),
        "splits": (2, {"LearnJob"}),
        "method": ("plugin", {"PluginJob"}),
    },
    "plugin": {
        name: (value, {"PluginJob"})
        for name, value in {
            "data": 1,
            "max_order": 3,
            "reach": 2,
            "seed": 1,
            "directions": 2,
            "splits": 2,
            "learner": "forest",
        }.items()
    },
}


def test_every_setting_belongs_to_the_fits_or_to_the_decision():
    assert {*CHANGES["debiased"], *CHANGES["plugin"]} - {"data"} == set(
        EstimatorSettings.model_fields
    ) - DECISION_SETTINGS


@pytest.mark.parametrize(
    ("method", "name"), [(method, name) for method in CHANGES for name in CHANGES[method]]
)
def test_a_fit_is_keyed_on_the_data_and_on_each_setting_that_it_uses(method, name):
    value, kinds = CHANGES[method][name]
    usual, changed = usual_fits(method), fits(**{"method": method, name: value})
    assert {changed[key][0] for key in changed.keys() - usual.keys()} >= kinds
    assert [usual[key][0] for key in changed.keys() & usual.keys() if changed[key] != usual[key]] == []


@pytest.mark.parametrize("method", CHANGES)
def test_no_fit_is_keyed_on_the_decision(method):
    assert fits(method=method, **dict.fromkeys(DECISION_SETTINGS, 0.3)).keys() == usual_fits(method).keys()
