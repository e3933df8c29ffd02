"""Collects a cohort's decisions, with the same timing, rewards and terminal events as the export."""

from orderlib.cohort.packed import Packed
from orderlib.cohort.step_table import Cohort
from orderlib.decisions.logged import Logged
from orderlib.export.decisions import decisions_of
from orderlib.export.pairing import pair
from orderlib.export.rewards import Reward, named_reward
from orderlib.settings import Settings
from orderlib.state.recorded import Recorded


def logged_decisions(
    events: Packed, cohort: Cohort, settings: Settings, reward: Reward | str | None = None
) -> Logged:
    """Collect the decisions and their returns. `reward` defaults to the setting of that name."""
    paired = pair(cohort, settings)
    found = decisions_of(events, paired, reward or named_reward(settings.reward))
    recorded = Recorded.of_cohort(cohort.paired(paired.moved), settings)
    return Logged.of(
        recorded, found.rewards, found.terminals, settings.horizon, settings.discount, settings.seed
    )
