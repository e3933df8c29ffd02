"""The fits of an estimate as jobs, which give the same numbers wherever they run."""

from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from orderlib.estimate.causes import screen_causes
from orderlib.estimate.ends import Past
from orderlib.estimate.gamma import OrderFit, fit_order
from orderlib.estimate.plugin import plugin_gamma
from orderlib.estimate.regressors.threads import one_thread
from orderlib.estimate.regressors.window import Steps
from orderlib.estimate.settings import Cause, EstimatorSettings
from orderlib.estimate.shares.losses import Losses, measure_losses
from orderlib.estimate.split import shard_of, split_patients
from orderlib.panel.build import Panel

_MOST_DIRECTIONS = 12


def count_directions(steps: int, wanted: int | None, bounded: bool) -> int:
    """B: the user's, or ⌊n^¼⌋, which `bounded` caps so that the cost stays in proportion to n."""
    paper = int(steps**0.25 + 1e-9)
    return wanted or (min(paper, _MOST_DIRECTIONS) if bounded else paper)


def draw_directions(seed: int, split: int, count: int, p: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Standard normal μ (p, B) and ν (p + d, B)."""
    draws = np.random.default_rng([seed, split, 1]).standard_normal((count, p + width)).T
    return draws[:p], draws[p:]


class Shard:
    """What all jobs on one shard share. It is computed when a job first needs it."""

    def __init__(self, panel: Panel, settings: EstimatorSettings, number: int) -> None:
        self.cohort, self.settings, self._number = panel, settings, number
        count = count_directions(panel.steps, settings.directions, bounded=True)
        self.mu, self._nu = draw_directions(settings.seed, 0, count, panel.p, panel.x.shape[1])

    @cached_property
    def steps(self) -> Steps:
        return Steps(shard_of(self.cohort, self.settings.seed, self._number))

    @cached_property
    def past(self) -> Past:
        return Past(self.steps, self._nu)

    @cached_property
    def halves(self) -> np.ndarray:
        splits = range(self.settings.splits)
        return np.array([split_patients(self.steps.panel, self.settings.seed, each) for each in splits])


@dataclass(frozen=True)
class ScreenJob:
    """Which causes of memory are worth a try. One shard is enough to tell."""

    shard: int = 0

    @property
    def label(self) -> str:
        return "causes"

    def run(self, shard: Shard) -> dict[Cause, float]:
        return screen_causes(shard.steps, shard.settings.horizon)


@dataclass(frozen=True)
class OrderJob:
    """One order on one shard, for all splits."""

    k: int
    given: tuple[Cause, ...]
    shard: int

    @property
    def label(self) -> str:
        return f"k = {self.k}, shard {self.shard + 1}" + "".join(f", {cause}" for cause in self.given)

    def run(self, shard: Shard) -> OrderFit:
        horizon = shard.settings.horizon
        return fit_order(shard.steps, shard.past, self.k, self.given, horizon, shard.mu, shard.halves)


@dataclass(frozen=True)
class ShareJob:
    """What each order leaves out. One shard is enough to tell it to a fraction of a per cent."""

    top: int  #: the last order that was tested
    given: tuple[Cause, ...]
    outlasts: bool
    shard: int = 0

    @property
    def label(self) -> str:
        return "shares left out"

    def run(self, shard: Shard) -> Losses:
        orders, horizon = shard.settings.max_order, shard.settings.horizon
        return measure_losses(shard.steps, self.top, self.given, orders, horizon, self.outlasts)


@dataclass(frozen=True)
class PluginJob:
    """All orders of one split, by the published formula."""

    split: int
    shard: int = 0

    @property
    def label(self) -> str:
        return f"split {self.split + 1}"

    def run(self, shard: Shard) -> tuple[np.ndarray, int]:
        """Γ (K, Q + 1, B), and the number of held-out steps."""
        panel, settings = shard.cohort, shard.settings
        half = split_patients(panel, settings.seed, self.split)
        count = count_directions(panel.steps, settings.directions, bounded=False)
        mu, nu = draw_directions(settings.seed, self.split, count, panel.p, panel.x.shape[1])
        return plugin_gamma(panel, half, mu, nu, settings), int(half.sum())


Job = ScreenJob | OrderJob | ShareJob | PluginJob


#: Only the first shard's terms are kept between jobs, which bounds the memory.
_FIRST_SHARDS: "WeakKeyDictionary[Panel, tuple[EstimatorSettings, Shard]]" = WeakKeyDictionary()


@dataclass(frozen=True)
class Fit:
    """One of those jobs with the settings that it depends on."""

    job: Job
    settings: EstimatorSettings

    @classmethod
    def of(cls, job: Job, settings: EstimatorSettings) -> "Fit":
        relevant = settings.fit_settings()
        if isinstance(job, PluginJob):
            del relevant["splits"]  # It fits one split, however many others there are.
        return cls(job, EstimatorSettings.model_validate(relevant))

    @property
    def label(self) -> str:
        return f"fit {self.settings.method}: {self.job.label}"

    def run(self, panel: Panel) -> object:
        settings, shard = _FIRST_SHARDS.get(panel, (None, None))
        if self.job.shard or shard is None or settings != self.settings:
            # A copy, since a value that refers to its key would never be freed.
            shard = Shard(replace(panel), self.settings, self.job.shard)
            if not self.job.shard:
                _FIRST_SHARDS[panel] = self.settings, shard
        with one_thread():
            return self.job.run(shard)
