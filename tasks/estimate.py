"""From a panel to an order, and the keys under which its fits are kept."""

import polars as pl

from orderlib.estimate import decision
from orderlib.estimate.panel import Panel
from orderlib.estimate.plan import FitJob, plan_fits, run_fit
from orderlib.estimate.result import OrderResult
from orderlib.estimate.settings import EstimatorSettings
from orderlib.rivals.compare import MethodResult, run_method
from orderlib.tasks.runtime.failures import Failure
from orderlib.tasks.runtime.stage import stage
from orderlib.tasks.workspace.digests import code_digest, digest


def fit_code() -> str:
    return code_digest("orderlib.estimate.plan")


def rival_code() -> str:
    return code_digest("orderlib.rivals.compare")


def fit_key(panel_digest: str, settings: EstimatorSettings, job: FitJob) -> str:
    return digest("fit", fit_code(), panel_digest, sorted(settings.fit_settings().items()), job)


def rival_key(panel_digest: str, settings: EstimatorSettings, name: str) -> str:
    return digest("rival", rival_code(), panel_digest, sorted(settings.fit_settings().items()), name)


@stage("split")
def split(panel: Panel, settings: EstimatorSettings) -> list[FitJob]:
    """Split the patients, check that each half has enough steps, and cut the work into jobs."""
    return plan_fits(panel, settings)


@stage("fit", run_name="fit {settings.method}: {job.label}")
def fit(panel: Panel, settings: EstimatorSettings, job: FitJob, code: str) -> pl.DataFrame:
    """`code` is the caller's `fit_code()`, under which the result will be kept."""
    require_same_code(code, fit_code())
    return run_fit(panel, settings, job)


@stage("decide")
def decide(frames: list[pl.DataFrame], panel: Panel, settings: EstimatorSettings) -> OrderResult:
    return decision.decide(frames, panel, settings)


@stage("rival", run_name="rival: {name}")
def rival(panel: Panel, settings: EstimatorSettings, name: str, code: str) -> list[MethodResult]:
    require_same_code(code, rival_code())
    return run_method(panel, settings, name)


def require_same_code(callers: str, own: str) -> None:
    """Stop a worker with other code, whose numbers would pass for the caller's."""
    if callers != own:
        raise Failure(
            "A Dask worker has another version of mdp-order or of a numerical package, so its numbers could "
            "differ. Install the same versions on every worker, and restart them."
        )
