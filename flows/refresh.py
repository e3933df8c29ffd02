"""The scheduled flow: one pass over a folder of cohorts."""

import time
from collections import Counter
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any, Literal

import httpx
from prefect import State, flow, get_run_logger
from prefect.states import Completed
from pydantic import BaseModel

from orderlib.analysis.pipeline import sources_by_digest
from orderlib.cohort.files.arrivals import SETTLE_SECONDS, find_cohorts, reason_to_wait, snapshot
from orderlib.cohort.sources import files_digest
from orderlib.errors import InputError
from orderlib.flows.estimate import Outcome, estimate_cohort
from orderlib.flows.execution.parallel import task_runner
from orderlib.flows.execution.terminal import show, tell, warn
from orderlib.flows.servers.recovery import watched
from orderlib.record.pseudonyms import recorded_settings
from orderlib.settings import SETTINGS_FILES, find_config, load_settings
from orderlib.tasks.runtime.failures import EXIT_FAULT, EXIT_INPUT, Failure, as_failure, guarded
from orderlib.tasks.runtime.prefect_internals import own_result
from orderlib.tasks.tracking.cohort_log import cohort_id, estimator_code
from orderlib.tasks.tracking.outbox import deliver_backlog
from orderlib.tasks.tracking.store import cohort_experiment, store_digest
from orderlib.tasks.workspace.claims import try_lock
from orderlib.tasks.workspace.digests import code_digest, digest
from orderlib.tasks.workspace.folder import Workspace, write_text

#: Each failed try leaves a run in MLflow. After this many in a row, the next waits for an hour, and each
#: later one for twice as long as the last, up to a week.
QUICK_TRIES = 3
LONGEST_WAIT_HOURS = 7 * 24
CUT_SHORT = "The process ended before this cohort's run did, perhaps for lack of memory."


class LastRun(BaseModel):
    """A cohort's fingerprint at its last run, and the `fault` if that run failed.

    Bad input stays bad until it is changed. Any other fault has a time, `retry_at`, for its next try.
    """

    format_version: Literal[1] = 1
    fingerprint: str
    fault: str | None = None
    tries: int = 0
    retry_at: float | None = None

    def failed(self, fault: str) -> "LastRun":
        """Return this record with one more failed try, for a failure that the input did not cause."""
        tries = self.tries + 1
        hours = min(2 ** (tries - QUICK_TRIES), LONGEST_WAIT_HOURS) if tries >= QUICK_TRIES else 0
        retry_at = time.time() + 3600 * hours if hours else 0
        return LastRun(fingerprint=self.fingerprint, fault=fault, tries=tries, retry_at=retry_at)


@dataclass(frozen=True)
class Options:
    """The parameters of a pass that concern each cohort."""

    config: Path | None
    out: Path | None
    dask: str | None
    settle: float
    force: bool


@dataclass(frozen=True)
class Visit:
    """What a pass did about one cohort."""

    kind: Literal["updated", "unchanged", "waiting", "failed"]
    detail: str = ""
    exit_code: int = 0

    def __str__(self) -> str:
        return f"{self.kind}: {self.detail}" if self.detail else self.kind


@flow(name="refresh-cohorts", flow_run_name="{folder.name}", persist_result=False)
@guarded
def refresh_cohorts(
    folder: Path,
    config: Path | None = None,
    out: Path | None = None,
    dask: str | None = None,
    settle: float = SETTLE_SECONDS,
    force: bool = False,
) -> State[None]:
    """Run each cohort under `folder` whose data, settings or estimator changed since its last run."""
    workspace = Workspace.open()
    folder = folder.resolve()
    with try_lock(workspace.state / f"pass-{cohort_id(folder)}.lock") as alone:
        if not alone:
            show(f"Another pass over {folder} is under way, so this one is skipped.")
            return Completed(name="Skipped", message="Another pass is under way.")
        visits = []
        with watched(workspace):
            for cohort in find_cohorts(folder, ours=(workspace.root, out)):
                visits.append(visit(cohort, workspace, Options(config, out, dask, settle, force)))
                # A folder's name need not be valid UTF-8, as Prefect's log must be.
                line = f"{cohort.name}: {visits[-1]}".encode(errors="backslashreplace").decode()
                get_run_logger().info("%s", line)
                show(line)
        backlog = deliver_backlog(workspace)
    for message in backlog.messages:
        tell(message)

    counts = Counter(visit.kind for visit in visits)
    summary = ", ".join(f"{count} {kind}" for kind, count in counts.items()) or "no subfolder yet"
    summary = f"Cohorts in {folder}: {summary}."
    if backlog.waiting:
        raise Failure(f"{summary} MLflow is down; the runs wait in {workspace.outbox} for the next pass.")
    if codes := {visit.exit_code for visit in visits} - {0}:
        raise Failure(summary, EXIT_INPUT if codes == {EXIT_INPUT} else EXIT_FAULT)
    show(summary)
    return Completed(message=summary)


def visit(cohort: Path, workspace: Workspace, options: Options) -> Visit:
    """Bring one cohort up to date. No fault of its own stops the pass."""
    if reason := reason_to_wait(cohort, options.settle):
        return Visit("waiting", reason)
    config = None if any((cohort / name).is_file() for name in SETTINGS_FILES) else options.config
    out = options.out / cohort.name if options.out else None
    note = workspace.state / "cohorts" / f"{cohort_id(cohort)}.json"
    flags = {"name": ""} if config else {}  # A name in shared settings would be every cohort's.
    files, reward = snapshot(cohort), _reward_code(config)
    mark = fingerprint(workspace, cohort, config, flags)
    last = _last_run(note)
    if last is None or last.fingerprint != mark or options.force:
        last = LastRun(fingerprint=mark, retry_at=0)
    elif last.retry_at is None:
        if last.fault:
            return Visit("failed", f"as before: {last.fault}", EXIT_INPUT)
        if out is None or (out / "result.json").exists():
            return Visit("unchanged")
    elif time.time() < last.retry_at:
        due = time.strftime("%Y-%m-%d %H:%M", time.localtime(last.retry_at))
        cure = f"The next try is after {due}, or at once with --once --force."
        return Visit("failed", f"as before: {last.fault} {cure}", EXIT_FAULT)

    tell(f"Running {cohort.name}")
    write_text(note, last.failed(CUT_SHORT).model_dump_json())  # This stays only after a kill.
    try:
        estimate = estimate_cohort.with_options(task_runner=task_runner(options.dask))
        outcome = own_result(estimate(cohort, config, flags, out=out, force=options.force, return_state=True))
    except BaseException as error:
        # Ctrl-C, Prefect or a cluster that did not start: not the cohort's fault, so the try does not count.
        write_text(note, last.model_copy(update={"retry_at": 0}).model_dump_json())
        if isinstance(error, httpx.HTTPError) or not isinstance(error, Exception):
            raise
        failure = as_failure(error)
        return Visit("failed", str(failure), failure.exit_code)
    if not isinstance(outcome, Outcome):
        failure = as_failure(outcome if isinstance(outcome, Exception) else Failure("Prefect ended the run."))
        if failure.exit_code != EXIT_INPUT:
            last = last.failed(str(failure))
        elif (snapshot(cohort), fingerprint(workspace, cohort, config, flags)) == (files, mark):
            last = LastRun(fingerprint=mark, fault=str(failure))
        else:  # The refused files may differ from those that `mark` describes.
            last = LastRun(fingerprint=mark, retry_at=0)
        write_text(note, last.model_dump_json())
        return Visit("failed", str(failure), failure.exit_code)
    # The note is of what the run read, since a file may have been replaced after `mark` was taken.
    read = _fingerprint_of(workspace, outcome.record.settings, outcome.record.data_digest + reward)
    write_text(note, LastRun(fingerprint=read).model_dump_json())
    for warning in outcome.warnings:
        warn(f"{cohort.name}: {warning}")
    return Visit("updated", outcome.record.verdict)


def fingerprint(workspace: Workspace, cohort: Path, config: Path | None, flags: dict[str, str]) -> str:
    """A digest of all that the cohort's result depends on. A touched file or a new comment is no change."""
    try:
        settings = load_settings(config or find_config(cohort), **flags)
        data = files_digest(sources_by_digest(cohort, settings))
        recorded = recorded_settings(settings).model_dump(mode="json")
    except Exception as error:  # The run will meet the same fault, and record it.
        files = [*map(astuple, snapshot(cohort))]
        return _fingerprint_of(workspace, {}, digest(str(as_failure(error)), files))
    return _fingerprint_of(workspace, recorded, data + _reward_code(config))


def _reward_code(config: Path | None) -> str:
    """A digest of the file with the reward's function, or "". Only `--config` may name such a file."""
    try:
        settings = load_settings(config)
        file = Path((settings.reward or "").rpartition(":")[0])
        return digest(file.read_bytes()) if settings.decisions and file.suffix == ".py" else ""
    except (InputError, OSError):  # The run will meet the same fault, and record it.
        return ""


def _fingerprint_of(workspace: Workspace, settings: dict[str, Any], data: str) -> str:
    """`settings` are as a run's record has them, and `data` is the digest of the files that it reads."""
    rivals = settings.get("compare") and code_digest("orderlib.rivals")
    return digest(estimator_code(), rivals, settings, data, store_digest(workspace), cohort_experiment())


def _last_run(note: Path) -> LastRun | None:
    try:
        return LastRun.model_validate_json(note.read_bytes())
    except (OSError, ValueError):
        return None
