"""Find values that seem to be in the wrong unit. Being far from the other values is not enough evidence."""

import math
import re
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from orderlib.cohort.measures import conversion
from orderlib.cohort.notes import NUMBER, PATIENTS, Notes, total, warning_of
from orderlib.cohort.settings import variable_key
from orderlib.cohort.variables import MG_DL_PER_MMOL_L, Variable
from orderlib.phrases import printable

_ANY = (0.0, math.inf)
#: The usual range of a patient's larger values, by variable or unit. The preset's upper limit is `plausible`.
_USUAL_IN_PRESET = {"bolus": (0.1, math.inf), "basal": (0.05, math.inf)}
_USUAL_AMOUNTS = {
    "mL": (0.05, 10_000.0),
    "L": (0.001, 20.0),
    "mL/h": (0.05, 3_000.0),
    "mg": (0.001, 50_000.0),
    "g": (0.001, 5_000.0),
    "mcg": (0.05, 1e6),
    "mcg/kg/min": (0.001, 500.0),
    "U": (0.01, 1e7),
    "kcal": (5.0, 10_000.0),
}
_USUAL_READINGS = {"°F": (50.0, 250.0)}
#: Fewer of a patient's values do not show their size.
_SIZE_EVIDENCE = 6
_CARBS = re.compile(r"(?<![a-z])(carbs?|carbohydrates?)(?![a-z])", re.I)
#: In carbohydrate exchanges, the median meal and nearly every meal are below these. In grams, few snacks are.
_USUAL_EXCHANGES, _MOST_EXCHANGES = 7, 12
#: Each of two scales needs so many values.
_LEAST_VALUES = 3
#: The ratio of two scales' medians may miss the conversion factor by this much, as their patients differ.
_SLACK = 1.6
#: Illness moves a laboratory value by a factor of 30, and drips are titrated over as wide a range.
_STATE_RATIO, _DRIP_RATIO, _AMOUNT_RATIO = 50, 30, 10
#: Patients on another scale are set off from the nearest of the others by this factor.
_GAP = 5
_LEAST_STEPS = 12

value = pl.col("value")
Values = NDArray[np.float64]


@dataclass(frozen=True)
class _Scales:
    """Two units of one quantity. The first gives the smaller numbers."""

    names: tuple[str, str]
    factor: float
    #: The range of the median in the first unit, and the highest usual value in the second.
    usual: tuple[float, float] = _ANY
    most: float = math.inf
    #: A pattern that the variable's name must match, where illness alone could explain the factor.
    word: str = ""
    slack: float = _SLACK


_KNOWN_SCALES = (
    _Scales(("°C", "°F"), 98.6 / 37, (34, 41), 115, slack=1.08),
    _Scales(("mg/dL", "µmol/L"), 88.4, (0.4, 5), word="crea"),
    _Scales(("mmol/L", "mg/dL"), 38.67, (0.8, 9), word="chol|ldl|hdl"),
    _Scales(("mmol/L", "mg/dL"), 4.008, (1.8, 3), word="calcium", slack=1.2),
    _Scales(("g/dL", "g/L"), 10, (2, 18), word="ha?emoglobin|hgb|^hb$|albumin"),
    _Scales(("mmol/L", "mg/dL"), MG_DL_PER_MMOL_L, (3, 20), word="glu|sugar|cgm|bg"),
    _Scales(("mmol/L", "mg/dL"), MG_DL_PER_MMOL_L, (4, 12), 700, slack=1.3),
    _Scales(("fractions", "percentages"), 100, (0, 1), 100, slack=2.5),
    _Scales(("one unit", "a unit 100 times smaller"), 100),
    _Scales(("one unit", "a unit 1,000 times smaller"), 1000),
)


def two_scales(readings: pl.DataFrame, variable: Variable) -> Notes:
    """Look for readings in two clusters that a known conversion maps onto each other, whoever has them."""
    if not variable.is_reading or variable.conversions:
        return Notes()
    positive = readings.select("patient", "value").filter(value > 0)
    values = np.sort(positive["value"].to_numpy())
    if len(values) < 2 * _LEAST_VALUES:
        return Notes()
    for scales in _KNOWN_SCALES:
        if re.search(scales.word, variable.name, re.I) and (cut := _cut(values, scales)):
            small, large = scales.names
            is_small = np.searchsorted(values, cut) < len(values) / 2
            return warning_of(
                positive.filter(value < cut if is_small else value >= cut),
                f"{variable.name} seems to be on two scales, {small} and {large}, with {NUMBER} in "
                f"{small if is_small else large} ({PATIENTS}). A change of unit would be mistaken for a "
                "change in the patient. Convert them in the files, or state each value's unit.",
            )
    return Notes()


def _cut(values: Values, scales: _Scales) -> float | None:
    """Find the threshold between the two scales, or None unless the sorted values are on both."""
    middle, root = values[len(values) // 2], math.sqrt(scales.factor)
    for cut in (middle * root, middle / root):
        low, high = np.split(values, [np.searchsorted(values, cut)])
        if min(len(low), len(high)) < _LEAST_VALUES:
            continue
        cut = math.sqrt(low[len(low) // 2] * high[len(high) // 2])
        low, high = np.split(values, [np.searchsorted(values, cut)])
        fewer = min(len(low), len(high))
        if fewer < _LEAST_VALUES:
            continue
        small, large, reach = low[len(low) // 2], high[len(high) // 2], scales.factor**0.15
        between = np.ptp(np.searchsorted(values, [cut / reach, cut * reach]))
        # Small counts, a limit of detection and a few settings of a device also make clusters.
        is_count = small < 4 and (low == low.round()).all()
        varies = low[0] < low[-1] and high[0] < high[-1]
        if (
            abs(math.log(large / small / scales.factor)) <= math.log(scales.slack)
            and between <= 0.1 * fewer
            and scales.usual[0] <= small <= scales.usual[1]
            and high[int(0.9 * len(high))] <= scales.most
            and (varies or math.isclose(large / small, scales.factor))
            and not is_count
        ):
            return cut
    return None


def other_scales(table: pl.DataFrame, variable: Variable) -> Notes:
    """Look for patients whose values are a large multiple of the others', with no patient in between."""
    given = table.select("patient", value=pl.col(variable.name).abs()).filter(value > 0)
    sizes = given.group_by("patient").agg(size=value.median(), steps=pl.len())
    size, usual = pl.col("size"), pl.col("size").quantile(0.5, "lower")
    sizes = sizes.filter(pl.col("steps") >= _LEAST_STEPS).sort("size")
    sizes = sizes.with_columns(cluster=(size > _GAP * size.shift()).fill_null(False).cum_sum())
    limit = _STATE_RATIO if variable.is_reading else _DRIP_RATIO if variable.is_drip else _AMOUNT_RATIO
    apart = pl.col("cluster") != pl.col("cluster").quantile(0.5, "lower")
    return warning_of(
        sizes.filter(apart, ~(size / usual).is_between(1 / limit, limit)),
        f"{variable.name} is on another scale in {PATIENTS} than in the other patients, by a factor of over "
        f"{limit}. Check their units. If those are right, the values can stay.",
    )


def odd_sizes(rows: pl.DataFrame, variable: Variable, unit: str) -> Notes:
    """Look for patients whose values, as a whole, do not fit their unit."""
    if variable.aggregation == "count" or not (variable.conversions or variable.scale == 1):
        return Notes()
    given, key = rows.filter(value > 0).group_by("patient"), variable_key(variable.name)
    if _CARBS.search(variable.name) and variable.aggregation == "sum" and unit in ("", "g"):
        few = (value.median() < _USUAL_EXCHANGES) & (value.quantile(0.9) < _MOST_EXCHANGES)
        return warning_of(
            given.agg(few=few & (pl.len() >= _LEAST_VALUES)).filter("few"),
            f"{variable.name} looks too small for g in {PATIENTS}, and may be counted in exchanges of 10 to "
            f"15 g. If that holds for all patients, set {key}.scale to the grams in one exchange. Otherwise "
            "convert these patients' values in the files.",
        )
    usual = _USUAL_READINGS if variable.is_reading else _USUAL_AMOUNTS
    bounds = next((usual[each] for each in usual if conversion(unit, each) == (1, 0)), None)
    low, high = _USUAL_IN_PRESET.get(variable.name, _ANY) if variable.conversions else bounds or _ANY
    if (low, high) == _ANY:
        return Notes()
    sizes = given.agg(pl.len(), small=value.quantile(0.9) < low, large=value.median() > high)
    return total(
        warning_of(
            sizes.filter(side, pl.col("len") >= _SIZE_EVIDENCE),
            f"{variable.name} looks too {side} for {printable(unit)} in {PATIENTS}: most values are "
            f"{bound}. Check the unit, or set {key}.scale.",
        )
        for side, bound in (("small", f"below {low:g}"), ("large", f"above {high:g}"))
    )
