"""Read OhioT1DM XML. The file is streamed, and sections that are not needed are never kept."""

from collections.abc import Callable
from datetime import timedelta

import polars as pl

from orderlib.cohort.cells.numbers import parse_values
from orderlib.cohort.cells.times import parse_times
from orderlib.cohort.events import Events, as_events
from orderlib.cohort.files.datafile import DataFile
from orderlib.cohort.files.markup import Scanner, xml_text
from orderlib.cohort.files.sheet import Origin, trimmed
from orderlib.cohort.notes import Noted, Notes, drop, dropping, in_turn, warning
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.variables import DIABETES
from orderlib.phrases import printable

FORMAT = "OhioT1DM XML"
TIME_FORMAT = "%d-%m-%Y %H:%M:%S"
#: For each section that is read: its variable and the attribute of its value.
_SECTIONS = {
    "glucose_level": ("glucose", "value"),
    "basal": ("basal", "value"),
    "temp_basal": ("basal", "value"),
    "bolus": ("bolus", "dose"),
    "meal": ("carbs", "carbs"),
    "exercise": ("exercise", "intensity"),
}
_COLUMNS = {"place": pl.UInt32, **dict.fromkeys(("section", "start", "text", "until"), pl.String)}


class _Scanner(Scanner):
    """Collects the events of the wanted sections as text."""

    def __init__(self, file: DataFile) -> None:
        super().__init__(file)
        self.root: dict[str, str] | None = None
        self.rows: list[tuple[int, str, str | None, str | None, str | None]] = []
        self._section = self._closing_tag = ""
        self.parser.StartElementHandler = self._start_root

    def _start_root(self, tag: str, attributes: dict[str, str]) -> None:
        if _local(tag) != "patient":
            self.fail(
                "this is not OhioT1DM XML, whose root is <patient>, nor Apple Health's export.xml. "
                "Move it, or list it in ignore_files."
            )
        self.root = {name.lower(): value.strip() for name, value in attributes.items()}
        self.parser.StartElementHandler = self._start_section
        self.parser.EndElementHandler = self._end

    def _start_section(self, tag: str, _: dict[str, str]) -> None:
        self._section, self._closing_tag = _local(tag), tag
        # Without a handler, expat builds no attributes: this is what makes the wrist band cheap.
        self.parser.StartElementHandler = self._event if self._section in _SECTIONS else None

    def _end(self, tag: str) -> None:
        if tag == self._closing_tag:
            self.parser.StartElementHandler = self._start_section

    def _event(self, tag: str, attributes: dict[str, str]) -> None:
        section, line = self._section, self.parser.CurrentLineNumber
        if section == "glucose_level" and tag == "event" and "ts" in attributes and "value" in attributes:
            self.rows.append((line, section, attributes["ts"], attributes["value"], None))
            return
        if _local(tag) != "event":
            return
        attributes = {name.lower(): value for name, value in attributes.items()}
        until = attributes.get("duration" if section == "exercise" else "ts_end")
        if section == "bolus" and attributes.get("type", "").strip().lower().startswith("normal"):
            until = None
        start = attributes.get("ts", attributes.get("ts_begin"))
        self.rows.append((line, section, start, attributes.get(_SECTIONS[section][1]), until))


def _local(tag: str) -> str:
    return tag.rpartition(":")[2].lower()


def read_ohio(file: DataFile, settings: CohortSettings) -> Events:
    """The events of one file."""
    scanner = _Scanner(file)
    scanner.scan(xml_text(file, settings.encoding))
    root, origin, notes = scanner.root or {}, scanner.origin, Notes()
    named, is_release_name, _ = file.plain.stem.partition("-ws-")
    patient = root.get("id") or named
    if is_release_name and not named.endswith(patient):
        notes += warning(
            f"{file.name} says inside that it is patient {printable(patient)}'s, so that id is used instead "
            "of the one in its name."
        )

    rows = pl.DataFrame(scanner.rows, schema=_COLUMNS, orient="row").with_columns(
        trimmed(pl.col("start", "text", "until")),
        patient=pl.lit(patient),
        variable=pl.col("section").replace({section: name for section, (name, _) in _SECTIONS.items()}),
    )
    variables = {variable.name: variable for variable in (*DIABETES, *settings.all_variables())}
    rows, spelt = parse_values(rows, variables, origin, settings)
    rows = rows.hstack(parse_times(rows["start"], rows["place"], origin, TIME_FORMAT, day_first=True))
    has_boluses = "bolus" in rows["section"]
    rows, untimed = drop(rows, pl.col("time").is_null() | pl.col("dateonly"), "no time")

    is_glucose = pl.col("section") == "glucose_level"
    glucose = rows.filter(is_glucose)
    if glucose["value"].null_count() == glucose.height:
        raise file.error(
            "the file has no CGM readings in <glucose_level>. Remove it, or set skip_unreadable = true."
        )
    others, unended = _with_ends(rows.filter(~is_glucose), origin, settings)
    absent, unlogged = _whole_file_events(patient, glucose, others, has_boluses, file)
    table = pl.concat(as_events(part) for part in (glucose, others, absent))
    notes += spelt + untimed + unended + unlogged
    return Events(FORMAT, table, notes, simulated=root.get("simulated") == "true")


def _with_ends(rows: pl.DataFrame, origin: Origin, settings: CohortSettings) -> Noted:
    """Give `end` to extended boluses, temporary rates and exercise."""
    section = pl.col("section")
    stamps = rows.select(pl.when(section.is_in(["bolus", "temp_basal"])).then("until")).to_series()
    ends = parse_times(stamps, rows["place"], origin, TIME_FORMAT, day_first=True)
    durations = rows.select("patient", "variable", "place", text=pl.when(section == "exercise").then("until"))
    variables = {variable.name: variable for variable in DIABETES}
    durations, spelt = parse_values(durations, variables, origin, settings)
    minutes = durations["value"].clip(0, 1e7)
    after = pl.col("time") + pl.duration(seconds=(pl.lit(minutes) * 60).round().cast(pl.Int64))
    rows = rows.with_columns(end=pl.coalesce(pl.lit(ends["time"]), after))

    lasts = (pl.col("end") > pl.col("time")).fill_null(False)
    instants = dropping(section.is_in(["temp_basal", "exercise"]) & ~lasts, "no duration")
    rows, notes = in_turn(rows, instants, last_rate_wins(section == "basal"))
    return rows, spelt + notes


def last_rate_wins(is_rate: pl.Expr) -> Callable[[pl.DataFrame], Noted]:
    """Keep the later of two rates with the same timestamp, since a pump's log is in order."""
    overruled = is_rate & ~pl.struct(is_rate.alias("is_rate"), "time").is_last_distinct()
    return dropping(overruled, "rate replaced at the same stamp")


def _whole_file_events(
    patient: str,
    glucose: pl.DataFrame,
    others: pl.DataFrame,
    has_boluses: bool,
    file: DataFile,
) -> Noted:
    """Add events for a file that has no boluses or no meals.

    Pumps log every bolus, so none means zero. Meals are a diary, so none means unknown.
    """
    first, last = glucose.select(first=pl.col("time").min(), last=pl.col("time").max()).row(0)
    events: list[tuple[object, ...]] = [] if has_boluses else [("bolus", first, None, 0.0)]
    notes = Notes()
    if not others.filter(variable="carbs")["value"].count():
        notes = warning(f"{file.name} has no meals, so carbs are unknown over its span.")
        events.append(("carbs", first, last + timedelta(seconds=1), None))
    rows = pl.DataFrame(events, schema=["variable", "time", "end", "value"], orient="row")
    zoned = pl.lit(glucose["zoned"][0])
    return rows.with_columns(
        patient=pl.lit(patient), zoned=zoned, unrecorded=pl.col("value").is_null()
    ), notes
