"""Today's code opens the files that each release wrote. `write_stored.py` says how they were made."""

import gzip
import hashlib
import html
import json
import shutil
import sqlite3
from contextlib import closing
from importlib.metadata import version
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from packaging.version import Version
from polars.testing import assert_frame_equal

from orderlib import estimate_order
from orderlib.report.outputs import rebuild_report
from orderlib.simulate import simulate

COHORTS = [("6db5f94", "ward"), ("178aa0d", "ward"), ("178aa0d", "icu")]
EXPORT_OPTIONS = {"ward": (), "icu": ("--reward", "systolic", "--holes", "mark", "--terminal-reward", -50)}
#: These arrays of an export hold sentences, or the estimator's own terms. Their kind and axes are pinned.
DESCRIPTIONS = {
    "observation_formulas", "definitions", "notation", "constant_names", "constant_values", "loss_names",
    "loss_counts",
}  # fmt: skip


def cohort_key(path):
    """The releases name a cohort's note and its history for its path."""
    return hashlib.sha256(json.dumps([str(path)]).encode()).hexdigest()[:16]


def assert_same_arrays(new, released, loose):
    for key, array in released.items():
        if key in loose:
            assert (new[key].dtype.kind, new[key].ndim) == (array.dtype.kind, array.ndim), key
        elif array.dtype.kind == "f":
            np.testing.assert_allclose(new[key], array, rtol=1e-6, err_msg=key, strict=True)
        else:
            np.testing.assert_array_equal(new[key], array, err_msg=key, strict=True)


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


@pytest.mark.parametrize(("release", "cohort"), COHORTS)
def test_the_settings_file_gives_the_same_table(command, stored, cohort, tmp_path):
    command("check", stored / cohort, "--hourly", tmp_path / "hourly.csv")
    released = pl.read_csv(stored / f"{cohort}.csv")
    assert_frame_equal(pl.read_csv(tmp_path / "hourly.csv").select(released.columns), released)


@pytest.mark.parametrize(("release", "cohort"), COHORTS)
def test_the_export_is_the_same(command, same_step, stored, cohort, tmp_path):
    options = (*EXPORT_OPTIONS[cohort], *same_step)
    command("export", stored / cohort, "--order", 2, *options, "--out", tmp_path / "new.npz")
    with np.load(stored / f"{cohort}.npz") as released, np.load(tmp_path / "new.npz") as new:
        assert len(released["rewards"]) > 50
        assert_same_arrays(new, released, DESCRIPTIONS)


@pytest.mark.parametrize(("name", "order"), [("compared", 2), ("no-order", 1)])
def test_a_result_is_exported_with_its_own_settings(command, stored, name, order, tmp_path):
    (stored / "ward/mdp-order.toml").unlink()
    command("export", stored / "ward", "--result", stored / name, "--out", tmp_path / "new.npz")
    with np.load(tmp_path / "new.npz") as new:
        assert new["order"] == order and set(new["episode_patients"]) == {"p1", "p2", "p3", "p4"}


@pytest.mark.parametrize("release", ["178aa0d"])
def test_the_export_of_a_result_keeps_its_steps_and_what_it_is_given(command, same_step, stored, tmp_path):
    options = ("--result", stored / "compared", *same_step)
    command("export", stored / "ward", *options, "--out", tmp_path / "new.npz")
    with np.load(stored / "recommended.npz") as released, np.load(tmp_path / "new.npz") as new:
        assert_same_arrays(new, released, {*DESCRIPTIONS, "observations", "observation_names"})
        old_columns, new_columns = (
            dict(zip(file["observation_names"], file["observations"].T, strict=True))
            for file in (released, new)
        )
        for name in ("glucose[t-1]", "carbs[t-1]", "bolus[t-1]", "glucose[t]", "carbs[t]"):
            np.testing.assert_allclose(new_columns[name], old_columns[name], rtol=1e-6, err_msg=name)
        assert len(new["observation_formulas"]) == len(new_columns)
        for adjustment in ("level", "hour"):
            assert any(name.startswith(adjustment) for name in new_columns)


def test_a_cohorts_history_goes_on_in_a_stored_workspace(
    command, prefect_api, logged, stored, tmp_path, monkeypatch
):
    root = tmp_path.resolve()
    home, ward = (stored / "workspace").rename(root / "home"), (stored / "ward").rename(root / "ward")
    written_by = (home / "state/mlflow.db.version").read_text().split()[0]
    if Version(version("mlflow")) < Version(written_by):
        pytest.skip(f"the store is of MLflow {written_by}, which is later than the installed one")
    script = gzip.decompress((home / "mlflow.sql.gz").read_bytes()).decode()
    with closing(sqlite3.connect(home / "mlflow.db")) as database:
        database.executescript(f"PRAGMA synchronous = OFF; {script}")
        # A cohort's history follows its path, so the stored runs are given the key of this copy.
        database.execute(
            "UPDATE tags SET value = ? WHERE key = 'mlflow.mdp_order.cohort' "
            "AND run_uuid IN (SELECT run_uuid FROM tags WHERE key = 'cohort' AND value = 'ward')",
            [cohort_key(ward)],
        )
        database.commit()
    monkeypatch.setenv("MDP_ORDER_HOME", str(home))
    command("run", ward)

    # The store still names /data/home, so this is also a workspace that was moved as a whole.
    store = logged(home / "mlflow.db")
    failed, first, short, new = store.runs
    assert failed.info.status == "FAILED" and "max_ordr" in failed.data.tags["reason"]
    assert first.data.metrics["k_hat"] == new.data.metrics["k_hat"] == 2
    assert new.data.tags["previous_run"] == short.info.run_id
    assert new.data.tags["order_changed"] == "not reached to 2" and "max_order" in new.data.tags["changes"]
    for run in (first, short, new):
        files = {file.path for file in store.client.list_artifacts(run.info.run_id)}
        assert {"result.json", "report.html"} <= files


@pytest.mark.parametrize("release", ["178aa0d"])
def test_a_workspace_keeps_its_pseudonyms(command, stored, tmp_path, monkeypatch):
    monkeypatch.setenv("MDP_ORDER_HOME", str(stored / "workspace"))
    command("run", stored / "ward", "--pseudonyms", "--no-servers", "--out", tmp_path / "out")
    patients = json.loads((tmp_path / "out/result.json").read_bytes())["cohort"]["patients"]
    assert sorted(each["id"] for each in patients) == json.loads((stored / "pseudonyms.json").read_bytes())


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
        key = cohort_key(folder / name)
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
