"""The fits of a search and of its rivals, and the keys under which they are kept."""

from orderlib.errors import InputError
from orderlib.estimate.jobs import Job, PluginJob, Shard, run_job
from orderlib.estimate.panel import Panel
from orderlib.estimate.settings import EstimatorSettings
from orderlib.rivals.compare import MethodResult, not_run, run_method
from orderlib.tasks.runtime.stage import stage
from orderlib.tasks.workspace.digests import code_digest, digest, require_same_code


def fit_code() -> str:
    return code_digest("orderlib.estimate.jobs")


def rival_code() -> str:
    return code_digest("orderlib.rivals.compare")


def fit_key(panel_digest: str, settings: EstimatorSettings, job: Job) -> str:
    relevant = settings.fit_settings()
    if isinstance(job, PluginJob):
        del relevant["splits"]  # It fits one split, however many others there are.
    return digest("fit", fit_code(), panel_digest, sorted(relevant.items()), job)


def rival_key(panel_digest: str, settings: EstimatorSettings, name: str) -> str:
    return digest("rival", rival_code(), panel_digest, sorted(settings.fit_settings().items()), name)


@stage("fit", run_name="fit {settings.method}: {job.label}")
def fit(panel: Panel, settings: EstimatorSettings, job: Job, code: str) -> object:
    """`code` is the caller's `fit_code()`, under which the result will be kept."""
    require_same_code(code, fit_code())
    return run_job(job, Shard(panel, settings, job.shard))


@stage("rival", run_name="rival: {name}")
def rival(panel: Panel, settings: EstimatorSettings, name: str, code: str) -> list[MethodResult]:
    require_same_code(code, rival_code())
    try:
        return run_method(panel, settings, name)
    except InputError as refusal:
        return not_run(name, settings, refusal)
