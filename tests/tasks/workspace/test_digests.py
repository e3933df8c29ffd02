import shutil

import pytest

from orderlib.estimate.jobs import Fit, OrderJob, PluginJob
from orderlib.estimate.settings import DECISION_SETTINGS, EstimatorSettings
from orderlib.tasks.jobs import job_key
from orderlib.tasks.workspace import digests

fresh_digest = digests.code_digest.__wrapped__


def fit_key(data, settings, job):
    return job_key(data, Fit.of(job, settings))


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


def test_another_version_of_a_deciding_package_changes_the_digest(library, tmp_path_factory, monkeypatch):
    before = fresh_digest("orderlib.one")
    installed = tmp_path_factory.mktemp("site") / "pyreadstat-99.dist-info"
    installed.mkdir()
    (installed / "METADATA").write_text("Name: pyreadstat\nVersion: 99\n")
    monkeypatch.syspath_prepend(installed.parent)
    assert fresh_digest("orderlib.one") != before


@pytest.mark.parametrize(
    ("job", "other", "idle"),
    [(OrderJob(1, (), 0), OrderJob(1, ("level",), 0), set()), (PluginJob(0), PluginJob(1), {"splits"})],
)
def test_a_fit_is_keyed_on_data_job_and_every_setting_but_the_decision(job, other, idle):
    settings = EstimatorSettings()
    others = {"method": "plugin", "learner": "forest", "given": ()}
    key = fit_key("data", settings, job)
    assert key != fit_key("other data", settings, job)
    assert key != fit_key("data", settings, other)
    for name in EstimatorSettings.model_fields:
        same = key == fit_key("data", settings.model_copy(update={name: others.get(name, 7)}), job)
        assert same == (name in DECISION_SETTINGS | idle), name
