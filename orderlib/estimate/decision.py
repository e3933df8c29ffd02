"""From finished fits to a result, and the whole estimate in one process."""

from concurrent.futures import ThreadPoolExecutor

import polars as pl

from orderlib.estimate.panel import Panel
from orderlib.estimate.plan import JOB_SIZE, plan_fits, run_fit
from orderlib.estimate.result import OrderResult, from_table
from orderlib.estimate.settings import EstimatorSettings


def decide(frames: list[pl.DataFrame], panel: Panel, settings: EstimatorSettings) -> OrderResult:
    """Pool the tables of all jobs, which may come in any order."""
    return from_table(pl.concat(frames), settings, panel.patients, panel.steps, panel.notes)


def estimate(panel: Panel, settings: EstimatorSettings, threads: int = 1) -> OrderResult:
    if threads == 1:
        return decide([run_fit(panel, settings, job) for job in plan_fits(panel, settings)], panel, settings)
    # Several jobs a thread, the largest first, keep every thread busy to the end.
    work = settings.splits * panel.x.size * sum(range(settings.max_order + settings.reach + 1))
    jobs = plan_fits(panel, settings, job_size=min(JOB_SIZE, work // (6 * threads)))
    jobs.sort(key=lambda job: -sum(job.windows))
    with ThreadPoolExecutor(threads) as pool:
        return decide(list(pool.map(lambda job: run_fit(panel, settings, job), jobs)), panel, settings)
