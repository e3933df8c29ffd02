"""Writing a run's files, and copying them to the user's folder."""

from pathlib import Path

from orderlib.analysis.step_lengths import Trials
from orderlib.files import write_together
from orderlib.record.run import RunRecord
from orderlib.tasks.runtime.stage import stage


@stage("report")
def report(found: RunRecord | Trials, folder: Path) -> None:
    found.save(folder)


@stage("save")
def save(folder: Path, out: Path) -> None:
    write_together(out, {file.name: file.read_bytes() for file in sorted(folder.iterdir())})
