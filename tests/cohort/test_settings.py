"""Settings: defaults, then the file, then flags."""

import pytest
from cohort_files import write

from orderlib import InputError
from orderlib.settings import Settings, find_config, load_settings


def test_flags_win_over_the_file_and_the_file_over_defaults(tmp_path):
    config = write(
        tmp_path / "settings.toml", 'seed = 1\nsplits = 2\nstep\u00a0= "240 minutes"\r\n'.encode("utf-16")
    )
    assert find_config(tmp_path) == config
    settings = load_settings(config, seed=7, splits=None)
    assert (settings.seed, settings.splits, settings.step, settings.tau) == (7, 2, "4h", 0.5)
    assert Settings.model_validate_json(settings.model_dump_json()) == settings


def test_the_cohorts_key_holds_its_own_settings_only():
    assert Settings(tau=0.4, seed=3).cohort_settings() == Settings().cohort_settings()
    assert Settings(step="2h").cohort_settings() != Settings().cohort_settings()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("max_ordr = 3", "no setting max_ordr. Did you mean max_order"),
        ('glucose_unit = "mmol/L"', "variables.glucose.unit"),
        ("[estimator]\ntau = 0.3", r"remove the line \[estimator\]"),
        ('[variables]\nglucose = "BG"\nsplits = 3', "splits stands under"),
        ('[variables.x]\nagregation = "sum"', "Did you mean aggregation"),
        ("tau = 2", "tau = 2 is not valid"),
        ("tau = 0,5", "not valid TOML"),
        ('step = "1M"', '"15min", "4h" or "1d"'),
        ('timezone = "Mars"', "Europe/London"),
        ('encoding = "rot13"', "cp1252"),
        ('context = "moon"', "choose from hour"),
        ('preset = "none"', "no variable has role"),
        ('variables.glucose.unit = "g/L"', "use mg/dL or mmol/L or auto"),
        ("variables.x.levels = [1]", 'needs role = "action"'),
        ("variables.bolus.levels = [4, 2]", "levels must rise"),
        ('variables."=cmd()" = {}', "cannot be called"),
    ],
)
def test_a_wrong_setting_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=f"mine.toml.*{message}"):
        load_settings(write(tmp_path / "mine.toml", text))


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match=r"absent\.toml cannot be read"):
        load_settings(tmp_path / "absent.toml")
