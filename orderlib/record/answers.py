"""Words a run's answers to a reader's questions. Every screen shows these, in this order."""

import re
from collections.abc import Sequence

from orderlib.cohort.counts import CohortSummary
from orderlib.cohort.settings import COUNTED_STEPS
from orderlib.decisions.result import DecisionResult
from orderlib.estimate.advice import ADJUSTMENT_WORDS
from orderlib.estimate.result import OrderResult
from orderlib.phrases import counted, figure, joined, printable
from orderlib.record.wording import duration, few, has_length
from orderlib.saved import Saved
from orderlib.state.scores import StateSection

#: A warning about the data says so in one of these words if it could change the answer.
_BEARS = re.compile(r"\b(memory|order|wild|left out|leak)\b", re.IGNORECASE)


class Reply(Saved):
    question: str
    answer: str


def replies(
    result: OrderResult, cohort: CohortSummary, state: StateSection | None, decisions: DecisionResult | None
) -> tuple[Reply, ...]:
    def span(steps: int) -> str:
        words = counted(steps, "step")
        return f"{words} ({duration(cohort.step, steps)})" if has_length(cohort.step) else words

    advice = result.advice(span)
    found = {
        "Are the data Markov as recorded?": [advice.markov],
        "What should a model be given?": [advice.use, *([_state(state, cohort.step)] if state else [])],
        "What does that lose?": [advice.loss, *(_errors(state, cohort) if state else [])],
        "Does more history change decisions?": [decisions.verdict] if decisions else [],
    }
    return tuple(
        Reply(question=question, answer=" ".join(parts)) for question, parts in found.items() if parts
    )


def by_bearing(warnings: Sequence[str], of_data: Sequence[str]) -> tuple[list[str], list[str]]:
    """Split the warnings into those that could change the answer and the others."""
    first = [text for text in warnings if text not in of_data or _BEARS.search(text)]
    return first, [text for text in warnings if text not in first]


def _state(section: StateSection, step: str) -> str:
    state, names = section.definition, dict[int, list[str]]()
    step = "step" if step in COUNTED_STEPS else step
    for each in state.variables:
        if each.back:
            names.setdefault(0 if each.lasting or each.role == "context" else len(each.back), []).append(
                printable(each.name, 60)
            )
    parts = [
        f"{few(names[steps], 'variables')} for the last {duration(step, steps).removeprefix('1 ')}"
        if steps
        else f"the latest {few(names[steps], 'variables')}"
        for steps in sorted(names, reverse=True)
    ]
    parts += [joined([ADJUSTMENT_WORDS[name] for name in state.given])] if state.given else []
    marks = sum(formula.startswith("missing(") for formula in state.formulas)
    kept = (
        f"The selected state keeps only what is needed to forecast {few(state.outcome, 'states')}: "
        f"{'; '.join(parts)}. It has {counted(len(section.columns), 'column')}, {marks} of them for "
        "missing values."
    )
    chosen = [
        printable(each.name, 60) for each in state.variables if each.role == "action" and not each.lasting
    ]
    return f"{kept} Give your model the present {few(chosen, 'actions')} beside it." if chosen else kept


def _errors(state: StateSection, cohort: CohortSummary) -> list[str]:
    if not state.scored:
        return []
    own, whole = state.selected.error[0], state.whole_history.error[0]
    if own is None or whole is None:
        return []
    unit = next(
        (f" {each.unit}" for each in cohort.variables if each.name == state.scored[0] and each.unit), ""
    )
    return [
        f"From the selected state, the error in the next {printable(state.scored[0], 60)} is "
        f"{figure(own)}{printable(unit)}, against {figure(whole)} from the whole history."
    ]
