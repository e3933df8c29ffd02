"""Guess a column's role from its name. A name only decides among readings that the values allow."""

import re
from collections.abc import Collection

from orderlib.cohort.layouts.columns import name_and_unit

PERSON = re.compile(
    r"patient|subj|partic(?!le|ul)|person|pseudo|individ|respondent|proband|\b(mrn|pid|ptid|pat|pt|user)\b"
)
STAY = re.compile(r"^(icu ?|unit )?(stay|admission|encounter|hadm)( ?(id|no|nr|number))?$")
#: The units that other fields follow over time.
UNIT = re.compile(
    r"\b(case|child|animal|rat|mouse|dog|pig|cow|firm|company|household|family"
    r"|country|county|state|city|school|student|unit|name|nr|no)\b"
)
#: A name that ends in "id", unless it is a word such as fluid, opioid or lipid.
KEY = re.compile(
    r"\b(id|uuid|guid|key)\b|^id|(?<!flu|liq|lip|rap|val|orb|cov|sol|hum)(?<!ac|qu|pa|br)(?<!o)id$"
)
ROW_NUMBER = re.compile(r"^(index|row ?(names?|id|number|no)?|unnamed.*|x|obs|\?)$|\brow id\b|seq$")
SITE = re.compile(r"\b(site|cent(er|re)|clinic|hospital)(id)?\b")
GROUP = re.compile(r"\b(site|cent(er|re)|study|arm|group|sex|gender|device|ward|hospital)(id)?\b")
TIME = re.compile(
    r"time|date|stamp|offset|visit|when|charted|zeit|datum|fecha|iculos|dtc$"
    r"|\b(t|ts|adt|adtm|ady|period|wave|occasion|session|round|cycle|trial|quarter|step|age\d?|epoch|t?start)\b"
    r"|\b(second|sec|minute|hour|day|week|wk|month|year|yr)s?(no|nr|num)?\b"
)
#: Times that are not when the row was observed, or are so only as a second choice.
OTHER_TIME = re.compile(r"\b(end|dob|age)\b|stop|store|endtime|birth|duration|zone|entered|revised|since")
#: Design factors of an experiment, which rise in steps and so can be mistaken for a time.
DESIGN = re.compile(
    r"\b(dose|conc\w*|plot|block|parcel|rep\w*|item|rater|level)\b|^(row|col)( ?pos|umn)?$|temp"
)
CALENDAR = re.compile(r"^(hour|minute|weekday|dow|day of (the )?week|hour of (the )?day|time of day|month)$")
BEEP = re.compile(r"beep|prompt|\b(ping|signal|notification|slot|moment)")
DAY = re.compile(r"day|date")
PART_OF_YEAR = re.compile(r"\b(month|quarter|qtr|week)\b")
CODE = re.compile(
    r"param|variable|label|item|code|measure|test|analyte|concept|signal|\b(type|name|key)\b|name$"
)
VALUE = re.compile(
    r"^(numeric |lab ?|obs |measurement )?(value|result|amount|wert|aval|val)( ?num)?\b"
    r"|stresn$|^(drug ?)?rate$"
)
STATE_CODE = re.compile(r"^(from|status|(\w+ )?state)$")
EVENT = re.compile(r"^(to|trans|status|event|delta|death|died|dead|cens\w*)$")
BASELINE = re.compile(r"^(age|sex|gender|male|female)$")
TREATMENT = re.compile(
    r"treat|therap|interven|medicat|infus|bolus|insulin|fluid|vasopress|adrenalin|epinephrin|dopamin|dobutamin"
    r"|propofol|fentanyl|midazolam|heparin|antibiot|steroid|mech ?vent|ventilat|dialysis|transfus|transplant"
    r"|saline|dextrose|chemo|surgery|^rate$|dose|dosage|dosing"
    r"|\b((ex|cm)?trt\w{0,3}|exdos\w+|tx|rx|arm|drugs?|action|vaso\w*|norepi|vent|sent|send|amt)\b"
)
AMOUNT = re.compile(r"bolus|fluid|dose|amount|volume|insulin|\b(amt|ml|mg|units?)\b")
PER_HOUR = re.compile(r"\b(h|hr|hour|rate)$")
DIABETES = {
    "glucose": re.compile(r"gluc|gluk|glyc|cgm|\b(s?bg|sgv?|gl|bz)\b"),
    "basal": re.compile(r"basal"),
    # Any drug can come as a bolus, so a name that says which drug must say insulin.
    "bolus": re.compile(
        r"^(?!.*(long|total|board))(.*insulin|(event )?bolus( (volume|delivered|dose|units?|u|\d+))*$)"
    ),
    "carbs": re.compile(r"^(?!.*(ratio|board)).*(\bcarb(s|ohyd|\b)|\bcho\b|meal|kohlen)"),
    "exercise": re.compile(r"exerc|activ|sport"),
}
_TIME_UNITS = {
    "seconds": r"\b(seconds?|secs?|s)\b",
    "minutes": r"\b(minutes?|mins?)\b|offset$",
    "hours": r"\b(hours?|hrs?|h|iculos)\b",
    "days": r"days?(no|nr|num)?\b|\bady\b",
    "weeks": r"\b(weeks?|wks?)\b",
    "months": r"\b(months?|mos?)\b",
    "years": r"\b(years?|yrs?)\b",
}
_RESERVED = ("patient", "time", "action", "hour", "weekday")


def words(name: str) -> str:
    """Split a name into lower-case words: "row id" for "RowID" and "row_id"."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:200]).lower())) or "?"


def says(pattern: re.Pattern[str], name: str) -> bool:
    return pattern.search(words(name)) is not None


def time_unit(name: str) -> str | None:
    """The `time_format` that a name states, such as "days" for "study_day"."""
    return next((unit for unit, pattern in _TIME_UNITS.items() if re.search(pattern, words(name))), None)


def variable_name(source: str, taken: Collection[str]) -> str:
    """Derive a variable name that the settings allow, and that no other variable has."""
    stem = re.sub(r"[\W_]+", "_", name_and_unit(source)[0].lower()).strip("_")[:40] or "variable"
    if stem in _RESERVED or any(stem in (f"{each}_level", f"{each}_readings") for each in taken):
        stem += "_value"
    name, number = stem, 1
    while name in taken or f"{name}_level" in taken or f"{name}_readings" in taken:
        number += 1
        name = f"{stem}_{number}"
    return name
