"""Propose a step that suits the spacing of a table's times."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from orderlib.cohort.lengths import ELAPSED_SECONDS
from orderlib.cohort.proposal import names
from orderlib.cohort.proposal.columns import DAY_SECONDS, combined, share
from orderlib.cohort.proposal.draft import Doubt, Values
from orderlib.cohort.proposal.keys import NEARLY_ALL, Keys
from orderlib.cohort.proposal.times import spacings

_MONTH = 365.25 * DAY_SECONDS / 12
_UNITS = {"y": 12 * _MONTH, "mo": _MONTH, "d": DAY_SECONDS, "h": 3_600.0, "min": 60.0}
#: The step lengths that people commonly choose, in seconds.
_USUAL = np.array(
    [
        *(60.0 * minutes for minutes in (1, 2, 5, 10, 15, 30, 60, 120, 240, 360, 480, 720)),
        *(DAY_SECONDS * days for days in (1, 2, 3, 7, 14, 21, 28)),
        *(_MONTH * months for months in (1, 2, 3, 4, 6, 12, 24, 36, 48, 60)),
    ]
)
#: With more distinct times than this, the times are not taken for a schedule of visits.
_MOST_VISITS = 40
#: Numbers from here to 2100 are calendar years, unless their name says otherwise.
_FIRST_YEAR = 1700
#: A longer time without entries is taken to separate two stays.
_STAY_GAP = 2 * DAY_SECONDS
#: How MEDS marks a stay in intensive care.
_ADMISSIONS = {"stay_start": "ICU_ADMISSION//*", "stay_end": "ICU_DISCHARGE//*"}


@dataclass(frozen=True)
class Step:
    """The settings of time and step. `folds` says whether several rows are meant to share a step."""

    settings: Values
    doubts: list[Doubt] = field(default_factory=list)
    seconds: float | None = None
    folds: bool = False


def length_text(seconds: float) -> str | None:
    """Write a length of time as `step` takes it. Return None unless it is a whole number of some unit."""
    for unit, size in _UNITS.items():
        count = seconds / size
        if round(count) >= 1 and abs(count - round(count)) < 1e-4 and seconds <= 120 * _MONTH:
            return f"{round(count)}{unit}"
    return None


def _usual(seconds: float) -> float:
    return float(_USUAL[np.argmin(np.abs(np.log(_USUAL / seconds)))])


def time_settings(keys: Keys) -> tuple[Values, float | None]:
    """The time's settings, and the seconds in one of its units, where that is known."""
    time = keys.time
    if not time.columns:
        return {"time_column": ""}, None
    lead, labels = time.columns[0], [each.name for each in (*time.columns, keys.beep) if each]
    settings: Values = {"time_column": labels if len(labels) > 1 else labels[0]}
    if time.kind == "date":
        spelt = lead.time_format and lead.time_format + " %H:%M" * (len(time.columns) - 1)
        return settings | ({"time_format": spelt} if spelt else {}), 1.0
    if time.kind == "clock":
        return settings | {"time_format": "hours"}, 1.0
    if keys.beep:
        return settings, None
    unit = names.time_unit(lead.name)
    calendar = np.nanmin(time.values) >= _FIRST_YEAR and np.nanmax(time.values) <= 2100
    if calendar and unit in (None, "years"):
        return settings | {"time_format": "%Y" if lead.is_whole else "years"}, _UNITS["y"]
    return (settings | {"time_format": unit}, ELAPSED_SECONDS[unit]) if unit else (settings, None)


def steps_for(keys: Keys, rows: np.ndarray) -> Iterator[Step]:
    """Yield the plausible steps, the best first. `rows` selects those in which the fullest state is known."""
    settings, unit = time_settings(keys)
    doubts = []
    if keys.time.columns and (other := keys.time.columns[0].other_format):
        text = "The dates can be read day first or month first. For the other order:"
        doubts = [Doubt(text, {"time_format": other + " %H:%M" * (len(keys.time.columns) - 1)})]
    for step in _steps(keys, rows & keys.placed, unit):
        step = replace(step, settings=settings | step.settings, doubts=doubts + step.doubts)
        yield _in_stays(step, keys, unit) if unit and not (keys.stay or keys.stop) else step


def _in_stays(step: Step, keys: Keys, unit: float) -> Step:
    """Add settings that cut records into stays, if most of their time lies in long gaps."""
    if not step.seconds or step.seconds > _STAY_GAP / 6:
        return step
    gaps = spacings(keys.series[keys.placed], keys.time.values[keys.placed]) * unit
    if gaps[gaps > _STAY_GAP].sum() < 0.8 * gaps.sum():
        return step
    stays: Values = {"stay_gap": length_text(_STAY_GAP)}
    if keys.code and all(keys.code.text.str.starts_with(code[:-1]).any() for code in _ADMISSIONS.values()):
        stays = dict(_ADMISSIONS)
    doubt = Doubt(f"Most of each record has no entries, so it is cut into stays, by {' and '.join(stays)}.")
    return replace(step, settings=step.settings | stays, doubts=[*step.doubts, doubt], folds=True)


def _steps(keys: Keys, rows: np.ndarray, unit: float | None) -> Iterator[Step]:
    if not keys.time.columns:
        text = "No column holds a time, so each patient's rows are taken in the file's order, none missing."
        yield Step({"step": "row"}, [Doubt(text)])
        return
    if keys.beep:
        yield _beeps(keys)
        return
    series, times = keys.series[rows], keys.time.values[rows] * (unit or DAY_SECONDS)
    gaps = spacings(series, times)
    if keys.stop:
        lengths = (keys.stop.numbers - keys.time.values) * (unit or DAY_SECONDS)
        yield _as_days(_spells(lengths[lengths > 0]), keys, unit)
    elif len(gaps):
        usual = float(np.sort(gaps)[(len(gaps) - 1) // 2])
        for step in _timed(keys, series, times, gaps, usual, unit):
            counts = unit is None and step.settings == {"step": "1d"} and keys.time.columns[0].is_whole
            if counts:
                yield Step({"step": "beep"})
            elif unit or np.ptp(gaps) > 0.01 * usual:  # Evenly spaced rows need no unit.
                yield _as_days(step, keys, unit)
    yield _visits(gaps, unit)


def _as_days(step: Step, keys: Keys, unit: float | None) -> Step:
    if unit:
        return step
    text = (
        f"Nothing shows the unit of {keys.time.label}, so it is counted as days. That changes only how "
        "lengths of time are named. For another unit, change time_format and step together."
    )
    return Step(
        {"time_format": "days"} | step.settings, [*step.doubts, Doubt(text)], step.seconds, step.folds
    )


def _beeps(keys: Keys) -> Step:
    if names.time_unit(keys.time.label) == "years":
        return Step({"step": "beep", "overnight": True})
    text = "No lag reaches over a night. To let a day's first beep follow the last of the day before, add:"
    return Step({"step": "beep"}, [Doubt(text, {"overnight": True})])


def _spells(lengths: np.ndarray) -> Step:
    """Choose a step of a third of the median interval, so that most intervals cover some step."""
    seconds = _usual(float(np.median(lengths)) / 3) if len(lengths) else DAY_SECONDS
    text = "Each row holds from a start to a stop, so the step is your choice. A shorter spell may go unseen."
    return Step({"step": length_text(seconds)}, [Doubt(text)], seconds, folds=True)


def _timed(
    keys: Keys, series: np.ndarray, times: np.ndarray, gaps: np.ndarray, usual: float, unit: float | None
) -> Iterator[Step]:
    """Yield the steps of a fixed length that the times support."""
    moments = np.unique(times)
    per_series = len(gaps) / len(np.unique(series))
    is_schedule = len(moments) <= _MOST_VISITS and len(gaps) >= 2 * len(moments)
    between = np.diff(moments)
    is_even = _is_grid(between, float(between.min()), 0.85) or (
        keys.time.kind == "date" and _in_months(between)
    )
    if is_schedule and not is_even:
        yield from _schedule(series, times, moments, keys, unit)
        return
    length = length_text(usual)
    if keys.time.kind == "date" and (months := _in_months(gaps)):
        yield Step({"step": length_text(months * _MONTH)}, seconds=months * _MONTH)
    elif length and _is_grid(gaps, usual, 0.5):
        yield Step({"step": length}, seconds=usual)
    elif unit and usual < DAY_SECONDS and (keys.code or (per_series > 20 and _is_dense(keys, gaps, usual))):
        seconds = float(_USUAL[np.searchsorted(_USUAL, 0.9 * usual)])
        text = (
            f"The times are irregular, and about {length_text(_usual(usual))} apart. A step holds the mean "
            "of its readings. Set step to the usual time between decisions."
        )
        yield Step({"step": length_text(seconds)}, [Doubt(text)], seconds, folds=True)
    elif usual >= 5 * DAY_SECONDS:
        yield from _near_plan(series, times, usual, keys)
    elif unit and 0.8 < usual / DAY_SECONDS < 1.2 and _collisions(series, times // DAY_SECONDS) < 0.05:
        yield Step({"step": "1d"}, seconds=DAY_SECONDS, folds=True)


def _is_dense(keys: Keys, gaps: np.ndarray, usual: float) -> bool:
    """Whether readings go on through the night, as those of a monitor or a chart do, unlike a diary's."""
    return usual <= 1_800 or share(gaps > 3.5 * usual) < 0.05


def _is_grid(gaps: np.ndarray, length: float, least: float) -> bool:
    """Whether the gaps are multiples of the length, and this share of them is the length itself."""
    counts = gaps / length
    on_grid = (np.abs(counts - np.round(counts)) < 0.01) & (counts > 0.5)
    return share(on_grid) >= 0.99 and share(np.round(counts) == 1) >= least


def _in_months(gaps: np.ndarray) -> int:
    """The usual gap in months, if dates lie whole calendar months apart and not whole weeks."""
    months = gaps / _MONTH
    whole = (np.abs(months - np.round(months)) < 0.09) & (months > 0.5)
    usual = round(float(np.median(months)))
    if share(whole) < 0.99 or share(gaps % (7 * DAY_SECONDS) == 0) == 1:
        return 0
    return usual if usual and _is_grid(np.round(months), usual, 0.5) else 0


def _collisions(series: np.ndarray, steps: np.ndarray) -> float:
    """The share of rows that fall into another's step."""
    return 1 - (combined(series, np.unique(steps, return_inverse=True)[1]).max() + 1) / len(series)


def _schedule(
    series: np.ndarray, times: np.ndarray, moments: np.ndarray, keys: Keys, unit: float | None
) -> Iterator[Step]:
    """Propose `planned_visits` where everyone has the same uneven times, and some visits were missed."""
    missed = share(spacings(series, np.searchsorted(moments, times).astype(float)) > 1)
    is_elapsed = keys.time.kind == "number" and moments[0] >= 0 and moments[0] < _FIRST_YEAR * _UNITS["y"]
    if 0 < missed < 0.3 and is_elapsed:
        last = float(moments[-1] - moments[-2])
        plan = [_plain(each / (unit or DAY_SECONDS)) for each in moments]
        text = "A missed visit is a gap. To take each visit as a step, "
        doubt = Doubt(text + "remove planned_visits and set:", {"step": "row"})
        yield Step({"step": length_text(last) or length_text(_usual(last)), "planned_visits": plan}, [doubt])


def _near_plan(series: np.ndarray, times: np.ndarray, usual: float, keys: Keys) -> Iterator[Step]:
    """Propose `planned_visits` where the visits lie near the multiples of one length of time."""
    if keys.time.kind == "date":
        first = np.full(series.max() + 1, np.inf)
        np.minimum.at(first, series, times)
        times = times - first[series]
    later = times[times != 0]
    lengths = [float(each) for each in _USUAL if 0.8 < each / usual < 1.25]
    offsets = {each: np.abs(later / each - np.round(later / each)) for each in lengths}
    for seconds in sorted(lengths, key=lambda each: offsets[each].mean())[:1]:
        near = share(offsets[seconds] < 0.25) > 0.85 and times.min() > -seconds / 2
        if near and _collisions(series, np.round(times / seconds)) <= 1 - NEARLY_ALL:
            length = length_text(seconds)
            text = f"Each visit goes to the nearest multiple of {length}. To take each as a step, "
            doubt = Doubt(text + "remove planned_visits and set:", {"step": "row"})
            yield Step({"step": length, "planned_visits": ["0d", length]}, [doubt], seconds, folds=True)


def _visits(gaps: np.ndarray, unit: float | None) -> Step:
    if not len(gaps) or np.ptp(gaps) < 0.01 * gaps.min():
        return Step({"step": "row"})
    text = "The visits are unevenly spaced. Each is one step, and the estimate can adjust for their spacing."
    if not unit:
        return Step({"step": "row"}, [Doubt(text)])
    length = length_text(_usual(float(np.median(gaps))))
    instead: Values = {"step": length}
    if np.median(gaps) >= 5 * DAY_SECONDS:
        text += " If they followed a plan, list its first times; later visits are one step apart:"
        instead["planned_visits"] = ["0d", length]
    else:
        text += " For steps of one length, each with the mean of its readings:"
    return Step({"step": "row"}, [Doubt(text, instead)])


def _plain(number: float) -> float:
    rounded = round(float(number), 6)
    return int(rounded) if rounded.is_integer() else rounded
