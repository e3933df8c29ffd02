import shutil

import pytest

from orderlib.estimate.jobs import OrderJob, PluginJob
from orderlib.estimate.settings import DECISION_SETTINGS, EstimatorSettings
from orderlib.tasks.estimate import fit_key
from orderlib.tasks.workspace import digests

FITS = "orderlib.estimate.jobs"
RIVALS = "orderlib.rivals.compare"
READING = "orderlib.cohort.sources"


@pytest.mark.parametrize(
    ("edited", "changed"),
    [
        ("figures/curves.py", set()),
        ("diagnostics/forecasts.py", set()),
        ("estimate/gamma.py", {FITS, RIVALS}),
        ("rivals/bic.py", {RIVALS}),
        ("cohort/layouts/ohio.py", {READING}),
    ],
)
def test_an_edit_changes_the_digest_of_what_it_can_affect(edited, changed, tmp_path, monkeypatch):
    monkeypatch.setattr(digests, "LIBRARY", shutil.copytree(digests.LIBRARY, tmp_path / "orderlib"))
    fresh_digest = digests.code_digest.__wrapped__
    before = {module: fresh_digest(module) for module in (FITS, RIVALS, READING)}
    file = digests.LIBRARY / edited
    file.write_text(file.read_text(encoding="utf-8") + "\nEDITED = True\n", encoding="utf-8")
    assert {module for module, digest in before.items() if fresh_digest(module) != digest} == changed


def test_imports_are_followed_however_they_are_written(tmp_path, monkeypatch):
    monkeypatch.setattr(digests, "LIBRARY", tmp_path)
    (tmp_path / "part").mkdir()
    for name in ("b", "c", "d", "unused"):
        (tmp_path / "part" / f"{name}.py").write_text("import json")
    (tmp_path / "part/a.py").write_text(
        "from . import b\nimport orderlib.part.c\ndef f():\n from .d import x"
    )
    assert {file.stem for file in digests.source_files(("orderlib.part.a",))} == set("abcd")
    with pytest.raises(ModuleNotFoundError):
        digests.source_files(("orderlib.part.misspelt",))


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
