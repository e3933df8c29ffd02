"""The check command, as a user meets it."""

import subprocess
import sys

from cohort_files import HEADER, as_text, invent, write

from orderlib.flows.cli import main

TINY = HEADER + "=1+1,2031-03-14T08:00:00,glucose,High\n[b]\x1b[2Jb,2031-03-14T08:00:00,glucose,100\n"


def test_a_tiny_input_gives_its_table_and_a_warning(tmp_path, capsys):
    source = write(tmp_path / "in.csv", TINY)
    assert main(["check", str(source), "--hourly", str(tmp_path / "out.csv")]) == 0
    assert (tmp_path / "out.csv").read_text().splitlines()[:2] == [
        "patient,time,glucose,carbs,exercise,bolus,basal,action,glucose_readings",
        "'=1+1,2031-03-14T08:00:00,400,,0,,,,1",
    ]
    printed = capsys.readouterr()
    assert "[b]?[2Jb" in printed.out
    assert "1  repaired  glucose: word such as High" in printed.out
    assert "Warning: No order can be estimated yet" in printed.err


def test_sources_are_never_overwritten(tmp_path, capsys):
    source = write(tmp_path / "in.csv", TINY)
    assert main(["check", str(tmp_path), "--hourly", str(source)]) == 2
    assert "own files" in capsys.readouterr().err
    assert source.read_text() == TINY


def test_a_folder_brings_its_settings_and_the_command_can_be_repeated(tmp_path, capsys):
    write(tmp_path / "in.csv", as_text(invent()))
    write(tmp_path / "settings.toml", 'step = "2h"')
    tables = []
    for _ in range(2):
        assert main(["check", str(tmp_path), "--hourly", str(tmp_path / "out.csv")]) == 0
        tables.append((tmp_path / "out.csv").read_text())
    assert tables[0] == tables[1]
    assert "in steps of 2h" in capsys.readouterr().out


def test_it_loads_neither_prefect_nor_mlflow(tmp_path):
    code = (
        "import sys; from orderlib.flows.cli import main; assert main(['check', sys.argv[1]]) == 0; "
        "assert not {'prefect', 'mlflow'} & set(sys.modules)"
    )
    source = write(tmp_path / "in.csv", as_text(invent()))
    assert subprocess.run([sys.executable, "-c", code, source], capture_output=True).returncode == 0


VISITS = "Who,Week,Pain\n" + "".join(f"p{at // 5},{at % 5},{at * at % 11}\n" for at in range(150))


def test_an_unknown_layout_points_to_a_proposal_that_works(tmp_path, capsys):
    source, settings = str(write(tmp_path / "in.csv", VISITS)), tmp_path / "new" / "proposed.toml"
    assert main(["check", source]) == 2
    assert "--propose" in capsys.readouterr().err
    assert main(["check", source, "--propose", str(settings)]) == 0
    for said in (capsys.readouterr().out, settings.read_text()):
        assert "30 patients and 150 usable steps" in said and "An order can be estimated" in said
    assert main(["check", source, "--config", str(settings)]) == 0


def test_a_proposal_overwrites_nothing_and_needs_a_cohort(tmp_path, capsys):
    source, own = write(tmp_path / "in.csv", VISITS), write(tmp_path / "own.toml", "seed = 1")
    for taken, text in ((source, VISITS), (own, "seed = 1")):
        assert main(["check", str(source), "--propose", str(taken)]) == 2
        assert "never overwritten" in capsys.readouterr().err and taken.read_text() == text
    prices = write(tmp_path / "prices.csv", "fruit,price\napple,1\npear,2\n")
    assert main(["check", str(prices), "--propose", str(tmp_path / "none.toml")]) == 2
    assert not (tmp_path / "none.toml").exists()
