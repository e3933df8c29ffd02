"""Recognise common clinical units in text, and convert between them."""

import math
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache


@dataclass(frozen=True)
class Measure:
    """A value in this unit is `value * factor + offset` in the base unit of its `kind`."""

    kind: frozenset[tuple[str, int]]  #: quantities with their powers, such as mass 1 and volume -1
    factor: float
    offset: float = 0.0


#: For each quantity, the spellings of a unit and its size. A plural's s is left out.
_SIZES: dict[str, dict[str, float]] = {
    "mass": {
        "kg kilogram": 1e3,
        "g gm gram": 1,
        "mg milligram": 1e-3,
        "ug mcg microgram": 1e-6,
        "ng": 1e-9,
        "pg": 1e-12,
        "lb pound": 453.59237,
        "oz ounce": 28.349523125,
    },
    "volume": {"l liter litre": 1, "dl": 0.1, "ml cc": 1e-3, "ul mcl mm3": 1e-6, "fl": 1e-15},
    "moles": {"mol": 1, "mmol": 1e-3, "umol": 1e-6, "nmol": 1e-9, "pmol": 1e-12},
    "charge": {"eq": 1, "meq": 1e-3},
    "activity": {"u iu ie unit": 1, "mu miu milliunit": 1e-3, "uu uiu": 1e-6},
    "time": {
        "ms msec": 1 / 3.6e6,
        "s sec second": 1 / 3600,
        "min minute": 1 / 60,
        "h hr hour": 1,
        "d day": 24,
        "wk week": 168,
    },
    "length": {"km": 1e3, "m meter metre": 1, "cm": 0.01, "mm": 1e-3, "in inch inche": 0.0254, "ft": 0.3048},
    "area": {"m2": 1},
    "pressure": {"mmhg torr": 1, "kpa": 7.500617, "cmh2o": 0.735559, "mbar hpa": 0.7500617},
    "energy": {"kcal": 1, "kj": 1 / 4.184},
    "share": {"% percent": 0.01, "fraction": 1},
    "": {"1 # beat breath insp cell": 1, "k 103 10^3 10*3": 1e3, "106 10^6 10*6": 1e6, "109 10^9 10*9": 1e9},
    **{piece: {piece: 1} for piece in ("tablet", "capsule", "puff", "drop", "dose", "serving", "portion")},
}
_PARTS = {
    spelling: (quantity, size)
    for quantity, sizes in _SIZES.items()
    for spellings, size in sizes.items()
    for spelling in spellings.split()
}
_SHORT = {"bpm": "1/min", "mg%": "mg/dl", "mgdl": "mg/dl", "mmoll": "mmol/l", "m/ul": "106/ul"}
_TEMPERATURE = re.compile(r"(?:°|o|deg\.?|degrees?)?(c|cel|celsius|f|fahrenheit)")
_HEAT = frozenset({("temperature", 1)})
#: Grams and equivalents in a mole, by the words that name a substance.
_SUBSTANCES: dict[str, dict[str, float]] = {
    "glucose": {"mass": 180.16},
    "lactate": {"mass": 90.08, "charge": 1},
    "creatinine": {"mass": 113.12},
    "bilirubin": {"mass": 584.66},
    "cholesterol": {"mass": 386.65},
    "calcium": {"mass": 40.078, "charge": 2},
    "magnesium": {"mass": 24.305, "charge": 2},
    **{ion: {"charge": 1} for ion in ("sodium", "potassium", "chloride", "bicarbonate")},
}


@lru_cache(maxsize=4096)
def measure(text: str) -> Measure | None:
    """The unit that a text such as "mcg/kg/min" or "°F" names, if it is a known one."""
    plain = unicodedata.normalize("NFKC", text[:60]).casefold().replace("μ", "u")
    plain = re.sub(r"[\s_]per[\s_]", "/", plain)
    plain = re.sub(r"[\s_\[\]]", "", plain)
    if heat := _TEMPERATURE.fullmatch(plain):
        return Measure(_HEAT, 1.0) if heat[1][0] == "c" else Measure(_HEAT, 5 / 9, -160 / 9)
    first, *below = _SHORT.get(plain, plain).split("/")
    powers: Counter[str] = Counter()
    factor = 1.0
    for power, part in [(1, first.lstrip("x×") or "1"), *((-1, part) for part in below)]:
        times = re.match(r"[1-9]\d*(\.\d+)?(?=[a-z])", part) if power < 0 else None
        name = part[times.end() :] if times else part
        if not (found := _PARTS.get(name) or _PARTS.get(name.removesuffix("s"))):
            return None
        # A dose per kg of body weight is no plain ratio of masses.
        powers["body" if (power, name) == (-1, "kg") else found[0]] += power
        factor *= (found[1] * (float(times[0]) if times else 1)) ** power
    kind = frozenset((quantity, power) for quantity, power in powers.items() if quantity and power)
    return Measure(kind, factor) if kind and 0 < factor < math.inf else None


def conversion(source: str, target: str, name: str = "") -> tuple[float, float] | None:
    """The factor and offset from one unit to another. A variable's `name` may tell its substance."""
    given, wanted = measure(source), measure(target)
    if given is None or wanted is None:
        return None
    if given.kind != wanted.kind:
        given, wanted = _in_moles(given, name), _in_moles(wanted, name)
    if given.kind != wanted.kind:
        return None
    factor = float(f"{given.factor / wanted.factor:.15g}")
    return factor, (given.offset - wanted.offset) / wanted.factor


def _in_moles(unit: Measure, name: str) -> Measure:
    named = [word for word in re.findall(r"[a-z]+", name.lower()) if word in _SUBSTANCES]
    for quantity, per_mole in _SUBSTANCES[named[0]].items() if len(named) == 1 else ():
        if (quantity, 1) in unit.kind:
            return Measure(unit.kind - {(quantity, 1)} | {("moles", 1)}, unit.factor / per_mole)
    return unit


def trailing_unit(label: str) -> str | None:
    """The unit that ends a MEDS code or a name: "LAB//223761//°F", "weight_lb", "dose_mg_h"."""
    if "//" in label:
        last = label.rpartition("//")[2].strip()
        return last if measure(last) else None
    words = re.split(r"[\s_,]+", label[-200:].strip())
    for start in range(max(1, len(words) - 4), len(words)):
        ending = "/".join(word for word in words[start:] if word.lower() != "per")
        if (unit := measure(ending)) is None:
            continue
        if unit.kind == _HEAT and (len(ending) > 1 or "temp" in label.lower()):
            return ending
        # In dose_l, pulse_min, fluid_in and evening_dose, the last word is no unit.
        quantities = {quantity for quantity, _ in unit.kind}
        is_clear = quantities & {"mass", "volume", "moles", "pressure", "energy"} or ending.lower() == "cm"
        if is_clear and len(ending) > 1:
            return ending
    return None
