"""Compares a state's forecast error with that of plain stacked histories, on held-out patients."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from orderlib.jobs import Runner
from orderlib.phrases import counted, figure, joined, printable
from orderlib.regression.threads import one_thread
from orderlib.regression.trees import Learner
from orderlib.saved import Saved, Section
from orderlib.state.frozen import STATE_FILE, State
from orderlib.state.recorded import Recorded
from orderlib.state.selection import Selection, stacked_state

#: Of a longer outcome, the first so many states are scored.
_MOST_SCORED = 4


class Score(Saved):
    """One set of columns, and the root mean squared error of each scored outcome's next value."""

    steps: int
    columns: int
    error: tuple[float | None, ...]


class StateSection(Section):
    """The selected state and its scores in a run's record. `definition` is what state.json holds."""

    definition: State
    lags: dict[str, int]
    given: tuple[str, ...]
    columns: tuple[str, ...]
    scored: tuple[str, ...]  #: the outcomes that the scores are of
    held_out_steps: int
    one_step: Score
    selected: Score
    stacked: Score | None  #: the advised steps of every variable, with no adjustment; None if none suffice
    whole_history: Score

    def scores(self) -> dict[str, Score]:
        found = {"one step": self.one_step, "this state": self.selected}
        found |= {f"{counted(self.stacked.steps, 'step')} stacked": self.stacked} if self.stacked else {}
        return found | {"the whole history": self.whole_history}

    def summary(self) -> str:
        lines = [f"{self.definition}."]
        for i, name in enumerate(self.scored):
            errors = [
                f"{figure(error)} with {label}"
                for label, score in self.scores().items()
                if (error := score.error[i]) is not None
            ]
            lines += (
                [f"Held-out error of the next {printable(name, 60)}: {joined(errors)}."] if errors else []
            )
        return "\n".join(lines)

    def metrics(self) -> dict[str, float | tuple[float | None, ...] | None]:
        scores = {
            "one_step": self.one_step,
            "selected": self.selected,
            "stacked": self.stacked,
            "whole_history": self.whole_history,
        }
        errors = {
            f"state_error/{key}": score.error[0] for key, score in scores.items() if score and score.error
        }
        return {"state_columns": len(self.columns), **errors}

    def files(self) -> dict[str, bytes]:
        return {STATE_FILE: self.definition.as_json()}


@dataclass(frozen=True, eq=False)
class ScoreJob:
    """Least squares and then LightGBM forecast each outcome from the state and the action taken in it."""

    definition: str  #: the state, as JSON
    scored: tuple[str, ...]
    seed: int  #: it decides `held_out`
    held_out: np.ndarray = field(repr=False)
    label = "score a state"

    def run(self, recorded: Recorded) -> Score:
        state, timeline = State.model_validate_json(self.definition), recorded.timeline(recorded.states)
        rows = np.flatnonzero(timeline.depth > 0)
        rows = rows[np.argsort(self.held_out[rows], kind="stable")]
        actions = [recorded.columns[name][rows - 1] for name in recorded.actions]
        table = np.column_stack(
            [state.observe(recorded)[rows - 1], *map(np.nan_to_num, actions), *map(np.isnan, actions)]
        )
        table = np.clip(table, *np.quantile(table[:: len(table) // 5000 + 1], [0, 1], axis=0))
        table = ((table - table.mean(axis=0)) / (table.std(axis=0) + 1e-12)).astype(np.float32)
        with one_thread():
            errors = tuple(
                _error(table, recorded.columns[name][rows], self.held_out[rows]) for name in self.scored
            )
        return Score(steps=state.steps, columns=len(state.columns), error=errors)


def _error(table: np.ndarray, target: np.ndarray, held_out: np.ndarray) -> float | None:
    known = ~np.isnan(target)
    table, target, held_out = table[known], target[known], held_out[known]
    if held_out.all() or not held_out.any():
        return None
    target = np.clip(target, *np.quantile(target, [0.001, 0.999]))
    scale, target = target.std() + 1e-300, (target - target.mean()) / (target.std() + 1e-300)
    training = table[~held_out].astype(float)
    centre, mean = training.mean(axis=0), target[~held_out].mean()
    gram = (training - centre).T @ (training - centre) + np.eye(table.shape[1])
    errors = (
        target
        - mean
        - (table - centre) @ np.linalg.solve(gram, (training - centre).T @ (target[~held_out] - mean))
    )[None]
    errors = errors[:, held_out] - Learner(table).predict(
        errors.astype(np.float32), ~held_out, table[held_out]
    )
    return float(scale * np.sqrt(np.mean(errors**2)))


def score_state(
    selection: Selection, advised: int | None, longest_lag: int, seed: int, runner: Runner
) -> StateSection:
    state, recorded = selection.state, selection.recorded
    numeric = (name for name in state.outcome if name not in (*recorded.labels, *recorded.lasting))
    scored = tuple(numeric)[:_MOST_SCORED]
    summaries = [(each.adjustment, each.variable) for each in state.summaries]
    stacked = partial(stacked_state, recorded, moved=state.moved)
    states = [stacked(1), state, stacked(longest_lag, summaries), *([stacked(advised)] if advised else [])]
    jobs = [ScoreJob(each.model_dump_json(), scored, seed, selection.held_out) for each in states]
    scores = runner.run(recorded, jobs)
    # A moved action's extra lag is no further step.
    steps = (1, state.steps, longest_lag, advised)
    one_step, selected, whole_history, *plain = (
        score.model_copy(update={"steps": k}) for score, k in zip(scores, steps, strict=False)
    )
    return StateSection(
        definition=state,
        lags=state.lags,
        given=state.given,
        columns=state.columns,
        scored=scored,
        held_out_steps=int(selection.held_out.sum()),
        one_step=one_step,
        selected=selected,
        stacked=plain[0] if plain else None,
        whole_history=whole_history,
    )
