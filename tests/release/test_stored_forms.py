"""Today's code opens the files that the release wrote. `write_stored.py` says how they were made."""

import hashlib
import html
import json
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from orderlib import estimate_order
from orderlib.report.outputs import rebuild_report
from orderlib.simulate import simulate


@pytest.mark.parametrize(("name", "order"), [("compared", 2), ("no-order", None)])
def test_the_report_is_rebuilt_from_a_result(stored, name, order):
    folder = stored / name
    before = {file: file.read_bytes() for file in folder.iterdir()}
    result = json.loads(before[folder / "result.json"])
    assert result["order"] == order and bool(result["rivals"]) == (name == "compared")

    assert {folder / "report.html", folder / "omega.png"} <= set(rebuild_report(str(folder)))
    assert (folder / "omega.png").read_bytes().startswith(b"\x89PNG")
    page = html.unescape((folder / "report.html").read_text(encoding="utf-8"))
    facts = [result["name"], f"{result['counts']['steps']:,}", *result["warnings"]]
    facts += [patient["id"] for patient in result["cohort"]["patients"]]
    facts += [rival["name"].partition("-")[0] for rival in result["rivals"]]
    assert [fact for fact in facts if fact.lower() not in page.lower()] == []
    assert {file: file.read_bytes() for file in before} == before


@pytest.mark.filterwarnings("ignore::orderlib.OrderWarning")
def test_a_gamma_table_stacks_with_a_new_one(stored):
    data = simulate("lag1", 4, 200, 0)
    new = estimate_order(data.states, data.actions, max_order=2, reach=1).gamma
    for name in ("compared", "no-order"):
        released = pl.read_parquet(stored / name / "gamma.parquet")
        assert new.select(released.columns).schema == released.schema


def test_the_settings_file_gives_the_same_table(command, stored, tmp_path):
    command("check", stored / "ward", "--hourly", tmp_path / "hourly.csv")
    released = pl.read_csv(stored / "hourly.csv")
    assert_frame_equal(pl.read_csv(tmp_path / "hourly.csv").select(released.columns), released)


def test_the_export_is_the_same(command, stored, tmp_path):
    command("export", stored / "ward", "--order", 2, "--out", tmp_path / "new.npz")
    with np.load(stored / "transitions.npz") as released, np.load(tmp_path / "new.npz") as new:
        assert len(released["rewards"]) > 800
        for key, array in released.items():
            if array.dtype.kind == "f":
                np.testing.assert_allclose(new[key], array, rtol=1e-6, err_msg=key, strict=True)
            else:
                np.testing.assert_array_equal(new[key], array, err_msg=key, strict=True)


def test_the_outbox_entry_is_delivered_whole(command, home, logged, stored, tmp_path):
    (parcel,) = (stored / "outbox").iterdir()
    entry = json.loads((parcel / "entry.json").read_bytes())
    shutil.copytree(parcel, home / "outbox" / parcel.name)
    (tmp_path / "cohorts").mkdir()
    command("schedule", tmp_path / "cohorts", "--once")

    assert not (home / "outbox" / parcel.name).exists()
    store = logged(home / "mlflow.db")
    (run,) = store.runs
    assert (run.info.start_time, run.info.end_time) == (entry["started"], entry["ended"])
    assert entry["log"]["dataset"]["digest"].startswith(run.inputs.dataset_inputs[0].dataset.digest)
    delivered = {each.info.run_name: each for each in (run, *store.children)}
    assert len(delivered) == 1 + len(entry["log"]["children"]) > 1
    for log in (entry["log"], *entry["log"]["children"]):
        found = delivered[log["name"]]
        assert found.info.status == "FINISHED"
        assert log["parameters"].items() <= found.data.params.items()
        assert log["tags"].items() <= found.data.tags.items()
        assert log["description"].partition("\n")[0] in found.data.tags["mlflow.note.content"]
        for point in log["metrics"]:
            history = store.client.get_metric_history(found.info.run_id, point["key"])
            assert {each.step: each.value for each in history}[point["step"]] == point["value"]
    files = Path(store.client.download_artifacts(run.info.run_id, "", str(tmp_path / "cohorts")))
    for name in ("result.json", "gamma.parquet", "omega.png", "report.html"):
        assert (files / name).read_bytes() == (parcel / "files" / name).read_bytes()


def test_the_notes_of_a_schedule_are_honoured(command, home, logged, stored, tmp_path):
    folder = tmp_path.resolve() / "cohorts"
    shutil.copytree(stored / "ward", folder / "ward")
    (shutil.copytree(stored / "ward", folder / "typo") / "mdp-order.toml").write_text("max_ordr = 3\n")
    (home / "state/cohorts").mkdir(exist_ok=True)
    notes = {}
    for name in ("ward", "typo"):
        # The release names a note for its cohort's path.
        key = hashlib.sha256(json.dumps([str(folder / name)]).encode()).hexdigest()[:16]
        notes[home / f"state/cohorts/{key}.json"] = json.loads((stored / f"notes/{name}.json").read_bytes())

    def one_pass(fingerprint):
        for file, note in notes.items():
            file.write_text(json.dumps(note | {"fingerprint": fingerprint(file)}))
        return command("schedule", folder, "--once", "--settle", 0, code=2).out

    # A fingerprint covers the estimator's code, so the stored ones hold only for the release itself.
    assert "ward: updated" in one_pass(lambda file: "of other code")
    printed = one_pass(lambda file: json.loads(file.read_bytes())["fingerprint"])
    assert "ward: unchanged" in printed and "typo: failed" in printed
    assert json.loads((stored / "notes/typo.json").read_bytes())["fault"] in printed
    assert [run.info.status for run in logged(home / "mlflow.db").runs] == ["FAILED", "FINISHED"]
