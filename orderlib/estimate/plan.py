"""An estimate as a list of independent jobs, which may run anywhere and in any order."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from orderlib.estimate.directions import AIMS, count_directions, draw_directions
from orderlib.estimate.gamma import window_gamma
from orderlib.estimate.panel import Panel
from orderlib.estimate.plugin import plugin_gamma
from orderlib.estimate.regressors.basis import Basis
from orderlib.estimate.regressors.threads import one_thread
from orderlib.estimate.settings import EstimatorSettings
from orderlib.estimate.split import check_enough, count_shards, split_patients

#: Values in the windows of one job: a few seconds of work, which is worth a task of its own.
JOB_SIZE = 6_000_000


@dataclass(frozen=True)
class FitJob:
    """Some window lengths of one shard of one split. The plugin method has one job per split."""

    split: int
    shard: int
    windows: tuple[int, ...]

    @property
    def label(self) -> str:
        return f"split {self.split + 1}, shard {self.shard + 1}, m = {self.windows[0]}-{self.windows[-1]}"


def plan_fits(panel: Panel, settings: EstimatorSettings, job_size: int = JOB_SIZE) -> list[FitJob]:
    """The jobs of an estimate. `job_size` changes how the work is cut, never the numbers."""
    check_enough(panel, settings)
    lengths = range(1, settings.max_order + settings.reach + 1)
    if settings.method == "plugin":
        return [FitJob(split, 0, tuple(lengths)) for split in range(settings.splits)]
    shards = count_shards(panel)
    groups: list[list[int]] = [[]]
    for m in lengths:
        if groups[-1] and sum(groups[-1]) * panel.x.size / shards >= job_size:
            groups.append([])
        groups[-1].append(m)
    return [
        FitJob(split, shard, tuple(group))
        for split in range(settings.splits)
        for shard in range(shards)
        for group in groups
    ]


def run_fit(panel: Panel, settings: EstimatorSettings, job: FitJob) -> pl.DataFrame:
    """The job's rows of the Γ table. docs/method.md lists the columns."""
    labels = split_patients(panel, settings.seed, job.split)
    debiased = settings.method == "debiased"
    count = count_directions(panel.steps, settings.directions, bounded=debiased)
    mu, nu = draw_directions(settings.seed, job.split, count, panel.p, panel.x.shape[1])
    cells = []
    with one_thread():
        if debiased:
            basis = Basis(panel, labels, job.shard)
            for m in job.windows:
                found = window_gamma(basis.window(m), mu, nu, panel.steps)
                values = (found.gamma, found.se, found.noise, found.refined)
                orders = range(max(1, m - settings.reach), min(m, settings.max_order) + 1)
                cells += [(k, m - k, *values) for k in orders]
        else:
            gamma = plugin_gamma(panel, labels % 2, mu, nu, settings)
            blank = (np.full(count, np.nan), np.zeros(count), np.ones(count, dtype=bool))
            cells = [(k + 1, q, gamma[k, q], *blank) for k, q in np.ndindex(gamma.shape[:2])]
    kinds = ["random"] * count + (list(AIMS) if debiased else [])
    held_out = panel.steps // 2 if debiased else int((labels % 2).sum())
    return _table(job, cells, kinds, held_out)


def _table(job: FitJob, cells: list[tuple], kinds: list[str], held_out: int) -> pl.DataFrame:
    k, q, gamma, se, noise, refined = zip(*cells, strict=True)
    rows = len(cells) * len(kinds)
    return pl.DataFrame(
        {
            "split": np.full(rows, job.split),
            "shard": np.full(rows, job.shard),
            "k": np.repeat(k, len(kinds)),
            "q": np.repeat(q, len(kinds)),
            "b": np.tile(np.arange(1, len(kinds) + 1), len(cells)),
            "direction": kinds * len(cells),
            "gamma": np.concatenate(gamma),
            "se": np.concatenate(se),
            "noise": np.concatenate(noise),
            "refined": np.concatenate(refined),
            "held_out": np.full(rows, held_out),
        },
        nan_to_null=True,
    )
