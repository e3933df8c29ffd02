"""The files of a run: their format, their rebuilding, and what a fault leaves behind."""

import errno
import json
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from matplotlib.image import imread
from report_runs import model_panel, run_model, run_panel

from orderlib import InputError
from orderlib.report.outputs import load_record, rebuild_report

NAMES = ["result.json", "gamma.parquet", "omega.png", "report.html"]
FORMAT_1 = Path(__file__).with_name("format-1")


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run") / "new" / "folder"
    _, record = run_model("model1-p3")
    assert record.save(folder) == [folder / name for name in NAMES]
    return folder


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_four_files_hold_the_result(written):
    result, record = run_model("model1-p3")
    assert set(contents(written)) == set(NAMES)
    saved = json.loads((written / "result.json").read_bytes())
    assert list(saved)[:7] == ["format_version", "order", "pi", "omega", "settings", "counts", "versions"]
    assert (saved["format_version"], saved["order"]) == (1, 2)
    assert (saved["pi"], saved["omega"]) == (result.pi.tolist(), result.omega.tolist())
    assert (saved["exact"], saved["searched_lag"], saved["given"]) == (True, 7, [])
    assert (saved["sufficient_order"], saved["states"]) == (2, ["state 1", "state 2", "state 3"])
    for key in ("left_out", "left_out_low", "left_out_high"):
        assert saved[key] == getattr(result, key).tolist()
    assert saved["forecast_error"] == result.shares.error.tolist()
    assert saved["remembered"][0]["share"] == result.shares.remembered[0].share
    assert saved["counts"] == {"patients": 6, "steps": 2700}
    assert saved["settings"]["max_order"] == 4
    assert load_record(written).model_dump() == record.model_dump()
    assert pl.read_parquet(written / "gamma.parquet").equals(result.gamma)
    assert imread(written / "omega.png").std() > 0.05


def test_an_order_that_is_not_reached_is_null():
    _, record = run_model("too-long", reach=4)
    assert json.loads(record.model_dump_json())["order"] is None
    assert "No order was assigned" in record.methods


def test_a_share_that_is_unknown_is_null():
    _, record = run_panel(model_panel("lag1", patients=300, steps=4))
    assert json.loads(record.model_dump_json())["left_out"][-1] == [None] * len(record.states)


def test_the_report_is_rebuilt_from_result_json_alone(written, tmp_path):
    shutil.copy(written / "result.json", tmp_path)
    rebuild_report(str(tmp_path))
    expected = contents(written)
    del expected["gamma.parquet"]
    assert contents(tmp_path) == expected


def test_a_stored_result_of_format_1_still_opens(tmp_path):
    shutil.copytree(FORMAT_1, tmp_path, dirs_exist_ok=True)
    record = load_record(tmp_path)
    assert (record.order, len(record.omega), record.rivals[0].name) == (2, 3, "bic")
    assert (record.exact, record.searched_lag, record.given) == (None, None, ())
    rebuild_report(tmp_path)
    assert record.verdict in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_keys_of_a_later_version_are_ignored(tmp_path):
    saved = json.loads((FORMAT_1 / "result.json").read_bytes())
    saved["new"] = saved["evidence"]["new"] = saved["settings"]["new"] = 1
    (tmp_path / "result.json").write_text(json.dumps(saved))
    assert load_record(tmp_path).order == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "cannot be read"),
        ('{"format_version": 1, "order"', "not valid JSON"),
        ('{"format_version": 2}', "has format 2.*Upgrade"),
        ('{"format_version": 1, "order": 2}', r"not a result of mdp-order \(pi"),
        ("[]", "not a result of mdp-order"),
    ],
)
def test_what_is_no_result_is_refused(tmp_path, text, message):
    if text is not None:
        (tmp_path / "result.json").write_text(text)
    with pytest.raises(InputError, match=f"result.json.*{message}"):
        load_record(tmp_path)


def test_a_full_disk_leaves_the_earlier_run_whole(written, tmp_path, monkeypatch):
    shutil.copytree(written, tmp_path, dirs_exist_ok=True)
    write_bytes = Path.write_bytes

    def fill_up(path, data):
        write_bytes(path, data[:100])
        if path.name.endswith("report.html"):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_up)
    _, record = run_model("noise")
    with pytest.raises(OSError, match="No space"):
        record.save(tmp_path)
    assert contents(tmp_path) == contents(written)


def test_a_folder_name_that_is_not_unicode_is_saved():
    _, record = run_panel(model_panel("noise", steps=60), name="caf\udce9", max_order=1, reach=0, splits=1)
    assert json.loads(record.model_dump_json())["name"] == "caf?"


@pytest.mark.parametrize("model", ["model1-p3", "noise"])
@pytest.mark.parametrize("setting", ["tau", "ridge"])
def test_each_band_gives_its_order_when_the_rule_is_applied_again(model, setting):
    result, record = run_model(model)
    bands = getattr(record.firmness, setting)
    if setting == "tau":
        assert (bands[0].low, bands[-1].high) == (0, 1)
    else:
        assert bands[0].low <= result.ridge_factor / 999 and bands[-1].high == pytest.approx(100)
    assert [band.high for band in bands[:-1]] == [band.low for band in bands[1:]]
    assert (len(bands) > 1) == (model != "noise")
    for band in bands:
        for value in np.geomspace(max(band.low, band.high / 1e6) * 1.002, band.high / 1.002, 6):
            assert result.decide(**{setting: float(value)}).order == band.order


def test_the_methods_paragraph_has_the_runs_own_values():
    result, record = run_model("model1-p3")
    random = result.gamma.filter(direction="random")["b"].n_unique()
    for words in (
        "6 simulated patients",
        "2,700",
        "k = 1, …, 4",
        "up to lag 7",
        f"{random} random",
        "τ = 0.5",
    ):
        assert words in record.methods
    assert "Markov order was 2, where memory was seen to end; 2 of the 2 splits agreed." in record.methods
    assert record.methods.endswith("the least k with every share within 2%, was 2.")


def test_a_chosen_ridge_is_told_from_a_set_one():
    result, record = run_model("model1-p3", ridge_exponent=0.1)
    assert f"chosen from the data, where memory ended (factor {result.ridge_factor:.3g}," in record.methods
    _, record = run_model("model1-p3", ridge=0.2)
    assert "the published ridge c (factor 0.2," in record.methods
    assert (record.firmness.ridge[0].low, record.firmness.ridge[-1].high) == pytest.approx((2e-4, 200))
