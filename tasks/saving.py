"""Writing a run's files, and copying them to the user's folder."""

from pathlib import Path

from orderlib.analysis.step_lengths import Trials
from orderlib.files import write_together
from orderlib.record.pseudonyms import real_path
from orderlib.record.run import RunRecord
from orderlib.tasks.runtime.failures import AliasedFailure
from orderlib.tasks.runtime.stage import stage


@stage("report")
def report(found: RunRecord | Trials, folder: Path) -> None:
    found.save(folder)


@stage("save")
def save(folder: Path, out: Path) -> None:
    """Copy the files to `out`. If that is a pseudonym, only the terminal shows the real name."""
    contents = {file.name: file.read_bytes() for file in sorted(folder.iterdir())}
    try:
        write_together(real_path(out), contents)
    except OSError as error:
        if real_path(out) == out:
            raise
        raise AliasedFailure(f"{out}: {error.strerror}.", original=error) from None
