"""The library, `--no-servers` and the flow make one record, and every output is made from it."""

import json

import pytest
from flows_support import OUTPUTS, write_cohort
from jinja2 import ChoiceLoader, DictLoader

from orderlib import InputError, analyse
from orderlib.record.run import RunRecord
from orderlib.report import page
from orderlib.report.outputs import load_record
from orderlib.saved import Section
from orderlib.tasks.tracking.cohort_log import result_log

pytestmark = pytest.mark.filterwarnings("ignore::orderlib.OrderWarning")


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.mark.parametrize("pseudonyms", ["false", "true"])
def test_the_library_writes_and_says_what_a_run_does(mdp_order, tmp_path, pseudonyms):
    cohort = write_cohort(tmp_path / "ward", settings=f"max_order = 3\nreach = 1\npseudonyms = {pseudonyms}")
    done = mdp_order("run", cohort, "--out", tmp_path / "flow")
    record = analyse(cohort, out=tmp_path / "library", n_jobs=2)
    assert sorted(contents(tmp_path / "flow")) == OUTPUTS
    assert contents(tmp_path / "library") == contents(tmp_path / "flow")
    assert str(record) in done.out and record.order == 2
    assert ("901" in [patient.id for patient in record.cohort.patients]) == (pseudonyms == "false")


def test_the_state_is_searched_beside_the_order_with_the_same_numbers(mdp_order, tmp_path, monkeypatch):
    monkeypatch.setattr("orderlib.estimate.search._WORTH_SHARING", 0)
    cohort = write_cohort(tmp_path / "ward", settings="max_order = 3\nreach = 1")
    assert mdp_order("run", cohort, "--out", tmp_path / "flow").code == 0
    for n_jobs in (1, 3):
        analyse(cohort, out=tmp_path / str(n_jobs), n_jobs=n_jobs)
        assert contents(tmp_path / str(n_jobs)) == contents(tmp_path / "flow")


def test_a_stored_record_gives_the_same_terminal_and_mlflow_run(tmp_path):
    record = analyse(write_cohort(tmp_path / "ward"), {"max_order": 3, "reach": 1}, out=tmp_path / "out")
    stored = load_record(tmp_path / "out")
    assert stored.summary() == record.summary()
    assert result_log(stored, tmp_path) == result_log(record, tmp_path)


def test_a_refusal_names_the_cohort(tmp_path):
    with pytest.raises(InputError, match=r"ward: .*(Too few|No patient)"):
        analyse(write_cohort(tmp_path / "ward", hours=5))


class Length(Section):
    mean: float

    def summary(self):
        return f"A stay has {self.mean:g} steps."

    def metrics(self):
        return {"mean_length": self.mean}


class Extended(RunRecord):
    length: Length | None = None


def test_a_new_section_shows_in_all_four_outputs(tmp_path, monkeypatch):
    templates = page._templates()
    own = DictLoader({"length.html": "<h2>Length {{ run.length.mean }}</h2>"})
    monkeypatch.setattr(templates, "loader", ChoiceLoader([own, templates.loader]))
    record = Extended(**dict(analyse(write_cohort(tmp_path / "ward"))), length=Length(mean=12.5))
    record.save(tmp_path / "out")
    assert "A stay has 12.5 steps." in record.summary()
    assert json.loads((tmp_path / "out/result.json").read_text())["length"] == {"mean": 12.5}
    assert "<h2>Length 12.5</h2>" in (tmp_path / "out/report.html").read_text()
    assert ("mean_length", 12.5) in [(each.key, each.value) for each in result_log(record, tmp_path).metrics]
