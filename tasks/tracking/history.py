"""What has changed since a cohort's last finished run. MLflow is the record, so a team shares one history."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

from mlflow.entities import Run
from mlflow.exceptions import MlflowException

from orderlib.phrases import listed
from orderlib.tasks.tracking.links import VIEW
from orderlib.tasks.tracking.runlog import Entry, RunLog, markdown_text
from orderlib.tasks.tracking.store import LONGEST_PARAMETER, Store

COHORT_TAG = "mlflow.mdp_order.cohort"
ESTIMATOR_TAG = "mlflow.mdp_order.estimator"
LONGEST_SHOWN = 40


def with_history(
    store: Store, experiment_id: str, entry: Entry, files: Path
) -> tuple[Entry, tuple[str, ...]]:
    """The entry with its previous run and the changes named, and a warning if the answer is another."""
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

    patients = list(_patient_changes(_earlier_patients(store, previous), _patients(files / "result.json")))
    changes = "; ".join([*patients, *_other_changes(previous, log, explained=bool(patients))]) or "nothing"
    tags = {"previous_run": previous.info.run_id, "changes": changes}
    link = f"#/experiments/{experiment_id}/runs/{previous.info.run_id}?{VIEW}"
    # Straight after the verdict, since the UI folds a long description.
    paragraphs = log.description.split("\n\n")
    paragraphs.insert(1, f"Changed since [the previous run]({link}): {markdown_text(changes)}.")
    warnings: tuple[str, ...] = ()
    before, after = previous.data.tags.get("order"), log.tags["order"]
    if before not in (None, after):
        tags["order_changed"] = f"{before} to {after}"
        warnings = (f"The order of {log.tags['cohort']} went from {before} to {after}. Changed: {changes}.",)
        paragraphs.insert(1, f"**Warning: the order went from {markdown_text(tags['order_changed'])}.**")
    before, now = previous.data.tags.get("sufficient_order"), log.tags.get("sufficient_order")
    if before and now and before != now:
        tags["sufficient_order_changed"] = change = f"{before} to {now}"
        if not warnings:
            warnings = (f"The steps to use for {log.tags['cohort']} went from {change}. Changed: {changes}.",)
            paragraphs.insert(1, f"**Warning: the steps to use went from {markdown_text(change)}.**")
    log = log.model_copy(update={"tags": log.tags | tags, "description": "\n\n".join(paragraphs)})
    return entry.model_copy(update={"log": log}), warnings


def _patient_changes(before: dict[str, bool] | None, after: dict[str, bool] | None) -> Iterator[str]:
    if before is None or after is None:
        return
    both = before.keys() & after.keys()
    groups = {
        "added": after.keys() - both,
        "removed": before.keys() - both,
        "now included": {patient for patient in both if after[patient] and not before[patient]},
        "now left out": {patient for patient in both if before[patient] and not after[patient]},
    }
    for change, patients in groups.items():
        if patients:
            yield f"patients {change}: {listed(sorted(patients))}"


def _other_changes(previous: Run, log: RunLog, explained: bool) -> Iterator[str]:
    """`explained` says that the patients already account for a change in the data."""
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


def _earlier_patients(store: Store, run: Run) -> dict[str, bool] | None:
    with tempfile.TemporaryDirectory(dir=store.workspace.state) as folder:
        try:
            return _patients(Path(store.client.download_artifacts(run.info.run_id, "result.json", folder)))
        except (MlflowException, OSError):
            return None


def _patients(result_file: Path) -> dict[str, bool] | None:
    """Whether each patient was included, or None if the file does not say."""
    try:
        patients = json.loads(result_file.read_bytes())["cohort"]["patients"]
        return {patient["id"]: patient["included"] for patient in patients}
    except (ValueError, LookupError, TypeError):
        return None
