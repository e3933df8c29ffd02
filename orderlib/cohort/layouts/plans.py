"""Combine the settings for a table: the cohort's, then a device's description, then a `[[tables]]` entry."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from orderlib.cohort.files.datafile import DataFile
from orderlib.cohort.files.formats import read_sheets, sheet_pieces
from orderlib.cohort.files.joined import SmallTable, joined_sheet, small_table
from orderlib.cohort.files.sheet import Score, Sheet
from orderlib.cohort.layouts.columns import Columns, Layout
from orderlib.cohort.layouts.devices import DEVICES, DescribedSource, DescribedTable, Device
from orderlib.cohort.layouts.feeds import Feed, LayoutError, column_named
from orderlib.cohort.layouts.languages import has_shape, translated
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.table_settings import SourceSettings, TableSettings
from orderlib.cohort.variables import DIABETES, LONG_ACTING, Variable, names_source, plain_name

_PRESET = {variable.name for variable in (*DIABETES, LONG_ACTING)}
#: A row that names all of a device's columns is its header, whatever a title line may hold.
_DEVICE_SCORE = 100

#: A file's first line, and the entries of `[[tables]]` that fit its name.
#: Files that share these are read alike.
Likeness = tuple[str | int, ...]


@dataclass(frozen=True)
class Plan:
    """How one table is read."""

    settings: CohortSettings
    feeds: tuple[Feed, ...]
    device: Device | None = None
    entry: TableSettings | None = None
    #: The device's description of this table, and whether it was known by its shape alone.
    described: DescribedTable | None = None
    by_shape: bool = False

    @cached_property
    def columns(self) -> Columns:
        return Columns(self.settings, self.feeds, self.device.name if self.device else "")

    def layout(self, header: Sequence[str]) -> Layout:
        """Find the layout of a header, or raise LayoutError with the reason."""
        return self._with_helpers(self.columns.layout(header), header)

    def sheet_layout(self, sheet: Sheet) -> Layout:
        """Find the layout from the header. Failing that, try a patient table, then rows in order."""
        try:
            return self.layout(sheet.header)
        except LayoutError:
            if layout := self._patient_layout(sheet):
                return layout
            if self.settings.step != "row":
                raise
        return self._with_helpers(self.columns.layout(sheet.header, in_order=True), sheet.header)

    def _patient_layout(self, sheet: Sheet) -> Layout | None:
        """Read the sheet as a patient table.

        Repeated ids rule that out: they suggest a time that was missed.
        """
        if self.entry and self.entry.time_column:
            return None
        layout = self.columns.patient_layout(sheet.header)
        if layout is None or sheet.cells.is_empty():
            return None
        ids = [str(at) for at in (layout.patient, layout.stay) if at is not None]
        if sheet.cells.drop_nulls(ids[0]).select(ids).is_duplicated().any():
            return None
        return self._with_helpers(layout, sheet.header)

    def _with_helpers(self, layout: Layout, header: Sequence[str]) -> Layout:
        names = [*self.settings.keep_rows, *self.settings.drop_rows]
        names += [name for feed in self.feeds for name in feed.helper_columns]
        helpers = tuple(at for name in names if (at := column_named(header, name)) is not None)
        return replace(layout, helpers=helpers, usual_times=self.device.usual_times if self.device else ())

    @property
    def ignored(self) -> bool:
        return self.entry is not None and self.entry.ignore

    @property
    def variables(self) -> dict[str, Variable]:
        """The variables, each with the words of all its feeds."""
        found: dict[str, Variable] = {}
        for feed in self.feeds:
            earlier = found.get(feed.name, feed.variable)
            found[feed.name] = replace(feed.variable, words=earlier.words | feed.variable.words)
        return found


@dataclass(frozen=True)
class Table:
    """A sheet of known layout."""

    sheet: Sheet
    layout: Layout
    plan: Plan

    @property
    def is_model(self) -> bool:
        """Whether its first line alone settles the layout, so that files of equal `Likeness` can reuse it."""
        sheet = self.sheet
        is_first_line = sheet.origin.separator.strip(" ") and not (sheet.titles or sheet.name)
        return bool(is_first_line and self.layout.has_steps) and not self.plan.device


class Plans:
    """Finds each table's plan under one cohort's settings."""

    def __init__(self, settings: CohortSettings) -> None:
        self.settings = settings
        self._variables = settings.all_variables()
        self._own = {name.lower(): entry for name, entry in settings.variables.items()} | settings.variables
        self._devices = DEVICES if settings.preset == "diabetes" else ()
        self._plans = {id(entry): self._plan(entry) for entry in (None, *settings.tables)}

    def sheets(self, file: DataFile, preview: bool = False) -> list[Sheet]:
        """The file's tables whole, or their first rows."""
        return read_sheets(file, self._file_settings(file), self._score(file), preview)

    def pieces(self, file: DataFile) -> Iterator[list[Sheet]]:
        """The tables in each piece of the file."""
        return sheet_pieces(file, self._file_settings(file), self._score(file))

    def joined_sheet(self, tables: Sequence[SmallTable]) -> Sheet:
        """Small tables of one likeness as one."""
        return joined_sheet(tables, self._score(tables[0].file))

    def _file_settings(self, file: DataFile) -> CohortSettings:
        return self.settings.model_copy(update={"encoding": self._encoding(self._entries(file))})

    def _score(self, file: DataFile) -> Score:
        entries = self._entries(file)
        plans = [self._plans[id(entry)] for entry in (None, *entries)]

        def score(row: Sequence[str]) -> int:
            if self._is_device_header(row, file):
                return _DEVICE_SCORE
            named = [len(entry.header) for entry in entries if _has_columns(row, entry.header)]
            return max(plan.columns.score(row) for plan in plans) + max(named, default=0)

        return score

    def small_table(self, file: DataFile) -> tuple[Likeness, SmallTable] | None:
        """Read a small, plain file with its `Likeness`. Files of equal likeness share a layout and a plan."""
        entries = self._entries(file)
        table = small_table(file, self._encoding(entries))
        return ((table.header, *map(id, entries)), table) if table else None

    def _entries(self, file: DataFile) -> list[TableSettings]:
        return [entry for entry in self.settings.tables if _fits_file(entry, file)]

    def _encoding(self, entries: list[TableSettings]) -> str | None:
        return next((entry.encoding for entry in entries if entry.encoding), self.settings.encoding)

    def ignoring(self, file: DataFile) -> TableSettings | None:
        """Return the `[[tables]]` entry, if any, that says to skip the whole file without opening it."""
        first = next((entry for entry in self.settings.tables if _fits_file(entry, file)), None)
        return first if first and first.ignore and not (first.sheet or first.header) else None

    def for_sheet(self, sheet: Sheet) -> Plan:
        entry = next((entry for entry in self.settings.tables if _fits(entry, sheet)), None)
        plan = self._plans[id(entry)]
        codes = plan.settings.variable_column
        if codes and column_named(sheet.header, codes) is not None:  # The user reads it as a long table.
            return plan
        for device in self._devices:
            for table in device.tables:
                if _fits(table, sheet):
                    return self._device_plan(device, table, entry, sheet.header)
        # A shape is weaker evidence than names, so it is used only if the table is otherwise unreadable.
        if self._devices and (shaped := translated(sheet)) and not _is_readable(sheet, plan):
            return replace(self._device_plan(*shaped, entry, sheet.header), by_shape=True)
        return plan

    def _is_device_header(self, row: Sequence[str], file: DataFile) -> bool:
        if self._devices and has_shape(row, file):
            return True
        cells = [cell for cell in row[:500] if cell.strip()[:1].isalpha()]
        return len(cells) > 1 and any(
            _has_columns(cells, table.header) for device in self._devices for table in device.tables
        )

    def _plan(self, entry: TableSettings | None) -> Plan:
        feeds = (feed for variable in self._variables for feed in self._feeds(variable, entry))
        return Plan(_overridden(self.settings, entry), tuple(feeds), entry=entry)

    def _feeds(self, variable: Variable, table: TableSettings | None) -> list[Feed]:
        """Build a variable's feeds for one table.

        The keys that the table gives override the variable's own.
        """
        own: SourceSettings = self._own.get(variable.name, SourceSettings())
        if table is None or variable.name not in table.variables:
            return [Feed(variable, own)]
        feeds = []
        for given in table.variables[variable.name]:
            described = given if isinstance(given, DescribedSource) else None
            changes = given.model_dump(exclude_defaults=True, include=set(SourceSettings.model_fields))
            if given.end_column or given.duration_column:
                changes = {"end_column": None, "duration_column": None} | changes
            if described:  # The user's selection adds to a description's.
                changes |= {
                    key: getattr(given, key) | getattr(own, key) for key in ("keep_rows", "drop_rows")
                }
            words = {word.strip().lower(): number for word, number in given.words.items()}
            here = replace(
                variable,
                sources=given.source or variable.sources,
                words=words | variable.words if described else variable.words | words,
                category=False if words or given.unit or given.scale else variable.category,
            )
            factor = given.scale / variable.scale if given.scale else 1.0
            feeds.append(Feed(here, own.model_copy(update=changes), given.unit, factor, described))
        return feeds

    def _device_plan(
        self, device: Device, table: DescribedTable, entry: TableSettings | None, header: Sequence[str]
    ) -> Plan:
        feeds = []
        for variable in self._variables:
            by_user = self._feeds(variable, entry)
            described = self._feeds(variable, table) if variable.name in table.variables else []
            chosen = _sources_in(header, by_user)
            if (entry and variable.name in entry.variables) or variable.name not in _PRESET:
                feeds += by_user
            else:  # A source of the user's wins, unless it only names what the description reads.
                feeds += described if chosen <= _sources_in(header, described) else by_user

        cleared = dict.fromkeys(("variable_column", "value_column", "end_column"))
        settings = _overridden(_overridden(self.settings.model_copy(update=cleared), table), entry)
        ids = Columns(settings, feeds).candidates(header, "patient")
        named = [
            header[at]
            for at in ids
            if settings.patient_column or plain_name(header[at]) not in device.other_ids
        ]
        settings = settings.model_copy(update={"patient_column": next(iter(named), None)})
        return Plan(settings, tuple(feeds), device, entry, table)


def _overridden(settings: CohortSettings, table: TableSettings | None) -> CohortSettings:
    if table is None:
        return settings
    changes = table.overrides
    if changes.keys() & {"patient_column", "patient_from"}:
        changes = {"patient_column": None, "patient_from": None} | changes
    for key in changes.keys() & {"keep_rows", "drop_rows"}:
        changes[key] = getattr(settings, key) | changes[key]
    return settings.model_copy(update=changes)


def _is_readable(sheet: Sheet, plan: Plan) -> bool:
    """Whether the table is read as an ordinary one, or has a column of patients as no export does."""
    try:
        return bool(plan.columns.candidates(sheet.header, "patient") or plan.layout(sheet.header))
    except LayoutError:
        return False


def _sources_in(header: Sequence[str], feeds: Sequence[Feed]) -> set[str]:
    sources = [source for feed in feeds for source in feed.variable.sources]
    return {label for label in header if any(names_source(label, source) for source in sources)}


def _has_columns(header: Sequence[str], names: Sequence[str]) -> bool:
    return all(column_named(header, name) is not None for name in names)


def _fits_file(entry: TableSettings, file: DataFile) -> bool:
    spellings = (file.name, str(file.plain), *file.name.split("/"), file.plain.name, file.plain.stem)
    return not entry.file or any(names_source(each, pattern) for pattern in entry.file for each in spellings)


def _fits(entry: TableSettings, sheet: Sheet) -> bool:
    return (
        _fits_file(entry, sheet.origin.file)
        and (not entry.sheet or any(names_source(sheet.name, pattern) for pattern in entry.sheet))
        and _has_columns(sheet.header, entry.header)
    )
