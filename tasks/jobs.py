"""The task that runs any job of the library, and the key under which its result is kept."""

from orderlib.jobs import Data, Job
from orderlib.tasks.runtime.stage import stage
from orderlib.tasks.workspace.digests import ESTIMATOR, code_digest, digest, require_same_code


def job_code(job: Job) -> str:
    """A digest of the code behind a job: its own package, and those that all of them build on."""
    return code_digest(*ESTIMATOR, "orderlib.state", ".".join(type(job).__module__.split(".")[:2]))


def job_key(data_digest: str, job: Job) -> str:
    return digest("job", job_code(job), data_digest, job)


@stage("fit", run_name="{job.label}")
def fit(data: Data, job: Job, code: str) -> object:
    """Run a job. `code` is the caller's `job_code(job)`, under which the result will be cached."""
    require_same_code(code, job_code(job))
    return job.run(data)
