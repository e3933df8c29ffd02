"""Learn a rule for each number of steps, and score all with one doubly robust evaluator."""

import numpy as np

from orderlib.decisions.logged import Logged
from orderlib.decisions.result import LEAST_OVERLAP, DecisionResult, Gain
from orderlib.decisions.rules import Rule, RuleJob, least_propensity
from orderlib.jobs import Runner
from orderlib.regression.folds import clusters, is_lower, ratio_of_sums, t_quantile
from orderlib.settings import Settings
from orderlib.state.frozen import State
from orderlib.state.selection import stacked_state

#: The rules find an effect that is worth about so many standard errors of a gain, and may miss a smaller one.
_FOUND_AT = 4
#: A loss that cannot be ruled out is too large if it is over this share of the returns' standard deviation
#: in the decisions that can be judged, and also over half of the best gain.
_USEFUL_LOSS = 0.1
#: A longer history must remove this share of the error in forecasting the clinicians' choices.
_PRACTICE_SHARE = 0.01


def compare(logged: Logged, state: State | None, settings: Settings, runner: Runner) -> DecisionResult:
    recorded, longest = logged.recorded, settings.max_order
    own = (state.model_dump_json(),) if state else ()
    views: list[tuple[str, ...]] = [
        (stacked_state(recorded, k).model_dump_json(),) for k in range(1, longest + 1)
    ]
    # The evaluator also sees each patient's usual levels, which the clinicians may know.
    numeric = (name for name in recorded.states if name not in (*recorded.labels, *recorded.lasting))
    whole = stacked_state(recorded, longest, [("level", name) for name in numeric])
    views += [own] * bool(state) + [(whole.model_dump_json(), *own)]
    *rules, evaluator = runner.run(logged, [RuleJob(view, settings.seed) for view in views])

    judge = Judge(logged, evaluator)
    scores = [judge.scores(rule.action) for rule in rules]
    gains = [judge.interval(each) for each in scores]
    # Equally good rules differ by chance in training, which a test on held-out patients does not allow for.
    level, luck = 1 - 0.025 / max(longest - 1, 1), judge.resolution()
    steps = next(
        k
        for k in range(1, longest + 1)
        if all(judge.interval(other - scores[k - 1], level).low <= luck for other in scores[:longest])
    )
    losses = [judge.interval(other - scores[steps - 1]).high for other in scores[:longest]]
    loss = max(*losses, _FOUND_AT * luck)
    best = max(each.gain for each in gains[:longest])
    useful = max(_USEFUL_LOSS * logged.returns.std() * judge.overlap, best / 2)
    confounded = [judge.is_confounded(rule) for rule in rules]
    return DecisionResult.model_validate(
        {
            "steps": steps if judge.overlap >= LEAST_OVERLAP and 0 < loss <= useful else None,
            "not_worse": steps,
            "loss_bound": loss,
            "gain": [each.gain for each in gains[:longest]],
            "gain_low": [each.low for each in gains[:longest]],
            "gain_high": [each.high for each in gains[:longest]],
            "state_gain": gains[-1] if state else None,
            "disagreement": [np.mean(r.action != rules[longest - 1].second_action) for r in rules[:longest]],
            "chance_disagreement": [np.mean(r.action != r.second_action) for r in rules[:longest]],
            "practice_steps": next(
                k
                for k in range(1, longest + 1)
                if not any(judge.explains_more(other, rules[k - 1]) for other in rules[k:longest])
            ),
            "confounded_steps": max((k for k in range(1, longest + 1) if confounded[k - 1]), default=0),
            "state_confounded": bool(state) and confounded[-1],
            "overlap": judge.overlap,
            "return_deviation": logged.returns.std(),
            "horizon": settings.horizon,
            "discount": settings.discount,
            "levels": logged.levels,
            "patients": logged.patients.max() + 1,
            "decisions": len(logged.rows),
            "dropped": logged.dropped,
        }
    )


class Judge:
    """The evaluator's fits, and the tests over patients that rest on them."""

    def __init__(self, logged: Logged, evaluator: Rule) -> None:
        self._logged, self._fit, self._rows = logged, evaluator, np.arange(len(logged.rows))
        self._units = clusters(logged.patients, least=10, pieces=20)
        self._errors = logged.returns - evaluator.value - evaluator.advantage[logged.actions, self._rows]
        common = evaluator.propensity >= least_propensity(logged.levels)
        #: Whether each action can be judged against another in each decision.
        self.judged = common & (common.sum(axis=0) > 1) & ~evaluator.blind
        self.overlap = float(self.judged.any(axis=0).mean())

    def scores(self, action: np.ndarray) -> np.ndarray:
        """Compute each decision's doubly robust gain from taking `action`.

        Where that cannot be judged, the practice stands.
        """
        fit, rows, taken = self._fit, self._rows, self._logged.actions
        weight = (taken == action) / fit.propensity[action, rows] - 1
        gain = fit.advantage[action, rows] - fit.advantage[taken, rows] + weight * self._errors
        return np.asarray(np.where(self.judged[action, rows], gain, 0))

    def interval(self, scores: np.ndarray, level: float = 0.975) -> Gain:
        mean, error = ratio_of_sums(np.bincount(self._units, scores), np.bincount(self._units))
        reach = t_quantile(self._units.max() + 1, level) * error
        return Gain(gain=float(mean), low=float(mean - reach), high=float(mean + reach))

    def resolution(self) -> float:
        """Compute the standard error of the gain of a rule that picks a judged action at random.

        Rules that have learned nothing agree with each other, so their differences do not show weak data.
        """
        variance = np.sum(self.judged * (1 / self._fit.propensity - 1), axis=0)
        variance /= np.maximum(self.judged.sum(axis=0), 1)
        return float(np.sqrt(np.mean(variance * self._errors**2) / len(self._rows)))

    def explains_more(self, longer: Rule, shorter: Rule) -> bool:
        """Whether the first history forecasts the clinicians' choices better, by the Brier score."""
        taken = self._logged.actions == np.arange(self._logged.levels)[:, None]
        fewer, more = (np.sum((taken - rule.propensity) ** 2, axis=0) for rule in (longer, shorter))
        return bool(fewer.sum() < (1 - _PRACTICE_SHARE) * more.sum()) and is_lower(fewer, more, self._units)

    def is_confounded(self, rule: Rule) -> bool:
        """Test whether something that the rule cannot see affects both the action and its return."""
        fit, level = self._fit, 1 - 0.005 / self._logged.levels
        under = fit.value + fit.advantage + self._errors
        products = (fit.propensity - rule.propensity) * (under - rule.value - rule.advantage)
        found = (self.interval(each, level) for each in products)
        return self.explains_more(fit, rule) and any(each.low > 0 or each.high < 0 for each in found)
