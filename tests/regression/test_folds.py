import estimator_twins as twin
import numpy as np
import pytest

from orderlib import estimate_order
from orderlib.panel.build import build_panel
from orderlib.regression import folds
from orderlib.regression.folds import patient_folds, sample, split_patients
from orderlib.simulate import simulate


def random_panel(seed, lengths):
    rng = np.random.default_rng(seed)
    states = [rng.normal(size=(length, 2)) for length in lengths]
    for series in states:
        series[rng.random(len(series)) < 0.05] = np.nan
    return build_panel(states)


def test_gaps_and_patients_start_new_stretches_but_a_hole_does_not():
    panel = build_panel([[1.0, 2, np.nan, 4, 5], [6.0, 7, 8]], [[0, 1, 0, 0, 1], [1, np.nan, 0]])
    assert panel.segment.tolist() == [0, 0, 1, 1, 2, 2, 2]
    assert panel.patient.tolist() == [0, 0, 0, 0, 1, 1, 1]
    assert panel.depth.tolist() == [0, 1, 0, 1, 0, 1, 2]
    assert (panel.x * panel.scale + panel.centre)[:, 0] == pytest.approx([1, 2, 4, 5, 6, 7, 8])
    assert np.argwhere(np.isnan(panel.x)).tolist() == [[5, 1]]
    assert panel.complete().segment.tolist() == [0, 0, 1, 1, 2, 3]


@pytest.mark.parametrize("seed", range(5))
def test_no_window_crosses_a_gap_a_patient_or_a_half(seed):
    panel = random_panel(seed, [200] if seed % 2 else [60, 3, 90, 45])
    labels = split_patients(panel, seed, 1)
    for m in (0, 1, 7):
        assert panel.targets(m, labels).tolist() == twin.window_ends(panel, labels, m)


def test_patients_stay_whole_and_splits_differ():
    panel = random_panel(0, [100, 120, 90, 200, 150, 80, 110, 130])
    splits = [split_patients(panel, 3, number) for number in range(5)]
    for labels in splits:
        assert all(len(set(labels[panel.patient == j])) == 1 for j in range(8))
        assert 0.3 < labels.mean() < 0.7
    assert len({labels.tobytes() for labels in splits}) > 2
    assert np.array_equal(splits[0], split_patients(panel, 3, 0))


@pytest.mark.parametrize("lengths", [[1000], [950, 20, 30]])
def test_a_lone_or_dominant_series_is_cut_in_time(lengths):
    panel = random_panel(0, lengths)
    labels = split_patients(panel, 0, 0)
    assert np.all(np.diff(labels) >= 0) and labels.mean() == pytest.approx(0.5, abs=0.01)
    assert not np.array_equal(labels, split_patients(panel, 0, 1))


@pytest.mark.parametrize(("patients", "count"), [(5, 5), (12, 5)])
def test_folds_hold_whole_patients(patients, count):
    panel = random_panel(0, [50] * patients)
    labels = patient_folds(panel, 0)
    assert set(labels) == set(range(count)) and len(set(zip(panel.patient, labels, strict=True))) == patients


def test_too_few_patients_for_the_folds_are_cut_in_time():
    labels = patient_folds(random_panel(0, [50] * 2), 0)
    assert set(labels) == set(range(5)) and np.all(np.diff(labels) >= 0)


def test_a_large_cohort_is_sampled_with_a_note(monkeypatch):
    data = simulate("lag3", 12, 450)
    panel = build_panel(data.states, data.actions)
    assert sample(panel, 0) is panel
    monkeypatch.setattr(folds, "MOST_STEPS", 1800)
    part = sample(panel, 0)
    assert (part.patients, part.steps) == (4, 1800)
    assert len({sample(panel, seed).digest() for seed in range(4)}) > 1
    result = estimate_order(data.states, data.actions, given=[])
    assert (result.order, result.patients, result.steps) == (3, 12, 5400) and result.shares.rows <= 1800
    assert any("sample of 1,800 of the 5,400 steps" in note for note in result.notes)


def test_the_digest_follows_the_content():
    first, same, other = (random_panel(seed, [50, 60]).digest() for seed in (0, 0, 1))
    assert first == same != other
