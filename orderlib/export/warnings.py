"""The warnings that an export gives about timing, missing values, lost transitions and true ends."""

import numpy as np

from orderlib.cohort.settings import CLOCK_CONTEXT
from orderlib.cohort.step_table import Cohort
from orderlib.export.decisions import FAR_END, NO_ACTION, NO_REWARD
from orderlib.export.pairing import Paired, patient_of
from orderlib.export.transitions import Transitions
from orderlib.phrases import counted, listed

_CURES = {
    NO_ACTION: ' If no entry means that nothing was given, set empty = "zero" for the action.',
    NO_REWARD: ' A variable that the reward reads has a hole there. If no entry means 0, set empty = "zero".',
    FAR_END: ' Those episodes end as timeouts. To allow a later end, set, say, terminal_within = "24h".',
}


def timing_warnings(cohort: Cohort, paired: Paired) -> list[str]:
    """Warn if a state holds readings from after its action. `cohort` is as read, and `paired` as exported."""
    found = []
    if early := [
        n for n in cohort.early_actions if n in paired.series.action_names and n not in paired.moved
    ]:
        found.append(
            f"The state holds readings taken after {listed(early)} in the same step, which hides part of "
            "the action's effect. To learn a policy, export with --timing decision, and use a state that "
            "was fitted with that timing."
        )
    if cohort.leaking_shifts:
        found.append(
            f"The settings shift {listed(cohort.leaking_shifts)} later, so the state holds readings taken "
            "after the action. Remove that shift before you learn a policy."
        )
    return found


def oldest_action_warnings(paired: Paired, steps: int, advised: int | None) -> list[str]:
    """A run's k steps hold k earlier values of a moved action, and a stacked observation holds k − 1."""
    if not paired.moved or steps != advised:
        return []
    return [
        f"The observations lack {listed(paired.moved)} of their oldest step, which the advice of "
        f"{counted(steps, 'step')} includes. Use --order {steps + 1}, or export the selected state."
    ]


def hole_warnings(holes: dict[str, int], paired: Paired, usable: np.ndarray, dropped: int) -> list[str]:
    if holes:
        counts = listed(f"{name} in {count:,}" for name, count in holes.items())
        return [
            f"Of {counted(int(usable.sum()), 'step')}, some have holes: {counts}. A hole (a missing value) "
            'is filled with the cohort\'s mean, or -1 in a category, and its column "NAME missing" is 1. '
            "To give a seldom measured variable its latest value and age, run with carry = true. "
            "--holes drop leaves such steps out."
        ]
    if dropped <= 0:
        return []
    text = (
        f"A transition needs every variable, so the export leaves out {counted(dropped, 'step')} with a hole."
    )
    kept = set(patient_of(paired.series)[usable].tolist())
    if without := [who for number, who in enumerate(paired.series.ids) if number not in kept]:
        text += f" No step is left of {listed(without)}."
    return [text]


def loss_warnings(transitions: Transitions) -> list[str]:
    losses = zip(transitions.loss_names, transitions.loss_counts, strict=True)
    return [f"The export leaves out {name}: {count:,}.{_CURES.get(name, '')}" for name, count in losses]


def end_warnings(transitions: Transitions, terminal: str, terminal_reward: float | None) -> list[str]:
    ended = transitions.terminals == 1
    if not ended.any():
        return [f"{terminal} marks the end of no episode, so terminals is all 0."]
    rewards = transitions.rewards
    if terminal_reward is None and rewards.max() <= 0 and rewards[ended].mean() > rewards.mean():
        return [
            "No reward is above 0 and a true end costs less than a usual step, so a policy gains by ending "
            "early. Give the end its cost with --terminal-reward."
        ]
    return []


def fold_warnings(transitions: Transitions) -> list[str]:
    if transitions.propensities is None or len(set(transitions.episode_patients)) > 1:
        return []
    return [
        "Propensities are fitted on other patients, and these data have only one. "
        "Every action therefore gets the same probability."
    ]


def context_warnings(paired: Paired) -> list[str]:
    measured = [n for n in paired.series.context_names if n not in (*CLOCK_CONTEXT, *paired.lasting)]
    if not measured:
        return []
    return [
        f"The estimate also knew the next step's {listed(measured)}, which a policy cannot know. The state "
        "holds this context only up to the present step."
    ]
