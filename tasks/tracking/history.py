"""Finds what changed since a cohort's last finished run. It asks MLflow, so a team shares one history."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from mlflow.entities import Run
from mlflow.exceptions import MlflowException

from orderlib.tasks.tracking.answers import moves
from orderlib.tasks.tracking.links import VIEW
from orderlib.tasks.tracking.patients import Roster, patient_changes
from orderlib.tasks.tracking.runlog import Entry, RunLog, markdown_text
from orderlib.tasks.tracking.store import LONGEST_PARAMETER, Store

COHORT_TAG = "mlflow.mdp_order.cohort"
ESTIMATOR_TAG = "mlflow.mdp_order.estimator"
LONGEST_SHOWN = 40


def with_history(
    store: Store, experiment_id: str, entry: Entry, files: Path
) -> tuple[Entry, tuple[str, ...]]:
    """Add the previous run and the changes since then to the entry, and warn if the answer changed."""
    log = entry.log
    if COHORT_TAG not in log.tags:
        return entry, ()
    previous = store.latest(
        experiment_id,
        f"tags.`{COHORT_TAG}` = '{log.tags[COHORT_TAG]}'",
        "attributes.status = 'FINISHED'",
        f"attributes.start_time < {entry.started}",
    )
    if previous is None:
        return entry, ()

    before, after = _earlier_roster(store, previous), Roster.read(files / "result.json", log.tags)
    new_data = previous.data.tags.get("data_digest") != log.tags["data_digest"]
    patients = list(patient_changes(before, after, new_data)) if before and after else []
    changes = "; ".join([*patients, *_other_changes(previous, log, explained=bool(patients))]) or "nothing"
    tags = {"previous_run": previous.info.run_id, "changes": changes}
    link = f"#/experiments/{experiment_id}/runs/{previous.info.run_id}?{VIEW}"
    # Straight after the verdict, since the UI folds a long description.
    paragraphs = log.description.split("\n\n")
    paragraphs.insert(1, f"Changed since [the previous run]({link}): {markdown_text(changes)}.")
    warnings: tuple[str, ...] = ()
    if moved := moves(previous.data.tags, log.tags):
        tags |= {f"{move.tag}_changed": move.change for move in moved}
        tags["answer_changed"] = "; ".join(map(str, moved))
        told = " ".join(move.sentence(log.tags["cohort"]) for move in moved)
        warnings = (f"{told} Changed: {changes}.",)
        paragraphs.insert(1, f"**Warning: {markdown_text(told)}**")
    log = log.model_copy(update={"tags": log.tags | tags, "description": "\n\n".join(paragraphs)})
    return entry.model_copy(update={"log": log}), warnings


def _other_changes(previous: Run, log: RunLog, explained: bool) -> Iterator[str]:
    """Yield the other changes. `explained` says that the patients account for a change in the data."""
    tags = previous.data.tags
    if tags.get("data_digest") != log.tags["data_digest"] and not explained:
        yield "data"
    for key, value in log.parameters.items():
        before = previous.data.params.get(key)
        if before not in (None, value[:LONGEST_PARAMETER]):
            yield f"{key} {before} to {value}" if len(before + value) <= LONGEST_SHOWN else key
    if tags.get("version") != log.tags["version"]:
        yield f"version {tags.get('version')} to {log.tags['version']}"
    elif tags.get(ESTIMATOR_TAG) != log.tags[ESTIMATOR_TAG]:
        yield "estimator code or numerical packages"


def _earlier_roster(store: Store, run: Run) -> Roster | None:
    with tempfile.TemporaryDirectory(dir=store.workspace.state) as folder:
        try:
            file = store.client.download_artifacts(run.info.run_id, "result.json", folder)
            return Roster.read(Path(file), run.data.tags)
        except (MlflowException, OSError):
            return None
