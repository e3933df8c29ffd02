"""From files to a cohort: read, cut into series, clean, resample, check and select."""

from dataclasses import replace
from pathlib import Path

import polars as pl

from orderlib.cohort.counts import CohortSummary, VariableSummary
from orderlib.cohort.events import Events, Ledger, no_events
from orderlib.cohort.layouts.advice import code_lines
from orderlib.cohort.layouts.columns import PATIENTS
from orderlib.cohort.resampling.categories import code_categories
from orderlib.cohort.resampling.clean import clean_streams, observed_periods
from orderlib.cohort.resampling.resample import Grid, make_grid, resample
from orderlib.cohort.resampling.selection import (
    describe_patients,
    informative,
    static_variables,
    unplaced_counts,
    usable_steps,
    with_ids_as_read,
)
from orderlib.cohort.resampling.series import into_series
from orderlib.cohort.resampling.stays import with_stays_excluded
from orderlib.cohort.resampling.timing import followed_by_readings
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.sources import find_sources, read_sources
from orderlib.cohort.step_table import Cohort
from orderlib.cohort.variables import DIABETES, LONG_ACTING, Variable
from orderlib.cohort.warnings import quality
from orderlib.cohort.warnings.filled import warn_of_filled_stretches
from orderlib.cohort.warnings.idle import check_idle_settings
from orderlib.cohort.warnings.merged import merged
from orderlib.cohort.warnings.wild import with_wild_values
from orderlib.errors import InputError
from orderlib.phrases import listed

Streams = dict[str, pl.DataFrame]
#: Doses are rounded before they are put in levels, so that 0.1 added forty times is not above 4.
_LEVEL_DECIMALS = 6
#: A state counts as averaged from this many readings in the mean step.
_SEVERAL_READINGS = 1.5
#: A warning names so many of the variables that were not read.
_UNREAD_NAMES = 8


def load_cohort(path: Path, settings: CohortSettings) -> Cohort:
    """The cohort in a file or folder."""
    return build_cohort(list(read_sources(find_sources(path, settings), settings)), settings)


def build_cohort(parts: list[Events], settings: CohortSettings, every_warning: bool = False) -> Cohort:
    """The cohort that the sources' events make together, however they were cut into files."""
    ledger = Ledger()
    for part in parts:
        ledger.add(part.ledger)
    skipped = tuple(file for part in parts for file in part.skipped)
    ledger.warnings += [f"Skipped {file.name}: {file.reason}" for file in skipped]
    read = [part for part in parts if part.format]
    if not read:
        raise InputError("No file could be read.\n" + "\n".join(ledger.warnings[-10:]))
    check_idle_settings(read, settings, ledger)
    events = pl.concat([no_events(), *(part.table for part in read)], rechunk=True)
    events, variables, labels = code_categories(events, _variables(read, events, settings))
    series = into_series(events, variables, settings, ledger)
    events, variables, ids, stays = series.events, series.variables, series.ids, series.stays
    persons = stays.persons if stays else {}
    settings = with_ids_as_read(settings, {*ids, *persons.values()})
    if stays:
        settings = with_stays_excluded(settings, stays)
    streams = clean_streams(events, variables, settings, ledger)
    _check_sources(streams, variables, [name for part in read for name in part.files], settings, ledger)
    grid = _grid(streams, variables, settings, ledger)
    by_day = series.points and series.points.per_day > 1 and not settings.overnight
    days = grid.rows["step"] // series.points.per_day if series.points and by_day else grid.rows["step"] * 0
    table, entered = _table(streams, variables, grid, days, read[0], settings, ledger)
    if series.points:
        table = table.with_columns(time=series.points.written_times(table))
    table, columns = _with_levels(table, variables, settings)

    wanted = [variable for variable in variables if variable.role != "unused"]
    used = [
        variable
        for variable in wanted
        if informative(table, variable, columns[variable.name], streams[variable.name].height > 0, ledger)
    ]
    needed = {variable.name: columns[variable.name] for variable in used or _anchors(streams, variables)}
    static = static_variables(table.filter(~pl.col("patient").is_in(settings.exclude_patients)), needed)
    moving = [variable for variable in used if not variable.carry and variable.name not in static]
    states = [variable for variable in moving if variable.role == "state"] or _anchors(streams, variables)
    actions = [variable for variable in moving if variable.role == "action"]
    usable = usable_steps(table, entered, states)
    needs = [{each.name: columns[each.name] for each in group} for group in (states, actions)]
    patients = describe_patients(table, usable, ids, persons, needs, settings, ledger)

    included = table["patient"].is_in([each.id for each in patients if each.included])
    steps = table.filter(included & usable)
    quality.warn_of_few_steps(steps.height, int(included.sum()), list(needs[0]), ledger)
    _warn_of_quality(steps, streams, used, static, needed, ledger)
    quality.warn_of_similar_ids(sorted({persons.get(who, who) for who in ids}), ledger)

    formats = sorted({part.format for part in read})
    if len(set(formats) - {PATIENTS}) > 1 and not settings.tables:
        ledger.warn(f"Files of several layouts ({listed(formats)}) were read as one cohort.")

    names = [*ids, *(name for part in parts for name in part.files)]
    summary = CohortSummary(
        format=" and ".join(formats),
        step=settings.step,
        simulated=any(part.simulated for part in read),
        variables=tuple(
            _described(
                each, each in used, each.name in static, table, columns[each.name], included & usable, ledger
            )
            for each in variables
        ),
        patients=patients,
        unplaced=unplaced_counts(ids, ledger),
        skipped_files=skipped,
        warnings=tuple(dict.fromkeys(ledger.warnings)) if every_warning else merged(ledger.warnings, names),
    )
    summary, wild = with_wild_values(summary, table, needed, usable)
    last = {
        each.name: _last_readings(streams[each.name], each, grid, days, table[each.name])
        for each in states
        if each in moving and _is_averaged(each, steps)
    }
    last = {name: values for name, values in last.items() if not _is_same(values, table[name])}
    timed = _timed_actions(streams, variables, grid, settings)
    return replace(
        Cohort(table, summary, needed, usable, labels, last, stays, days if by_day else None, wild),
        all_columns=columns,
        basal_in_action=settings.basal_in_action,
        early_actions=tuple(each.name for each in timed if not each.shift),
        leaking_shifts=tuple(each.name for each in timed if each.shift > 0),
    )


def _timed_actions(
    streams: Streams, variables: tuple[Variable, ...], grid: Grid, settings: CohortSettings
) -> list[Variable]:
    """The actions whose stamps show that a state was read after them within their step."""
    if settings.counts_steps:
        return []
    actions = [each for each in variables if each.role == "action"]
    basal = {"basal"} if settings.basal_in_action else set()
    followed = followed_by_readings(streams, variables, {each.name for each in actions} | basal, grid)
    if followed & basal:
        followed.add("bolus")
    return [each for each in actions if each.name in followed]


def _variables(read: list[Events], events: pl.DataFrame, settings: CohortSettings) -> tuple[Variable, ...]:
    """The settings' variables, with what the format knows of them."""
    if len({part.measured for part in read}) > 1:
        formats = listed(sorted({part.format for part in read}))
        raise InputError(
            f"The folder mixes cohorts that cannot be pooled ({formats}): they record exercise on different "
            "scales. Give the folder of one cohort."
        )
    variables = []
    for variable in settings.all_variables():
        if variable.is_mark:
            continue
        if variable == LONG_ACTING and not (events["variable"] == variable.name).any():
            continue
        entry = settings.variables.get(variable.name)
        measured = variable.name in read[0].measured and not (entry and entry.empty)
        variables.append(replace(variable, empty="unknown", secondary=True) if measured else variable)
    return tuple(variables)


def _anchors(streams: Streams, variables: tuple[Variable, ...]) -> list[Variable]:
    """The variables whose entries show when a patient was observed, and so where the rows begin and end."""
    states = [variable for variable in variables if variable.role == "state"]
    measured = [variable for variable in states if variable.is_measured_state]
    return [each for each in measured or states if streams[each.name]["value"].count()]


def _check_sources(
    streams: Streams,
    variables: tuple[Variable, ...],
    files: list[str],
    settings: CohortSettings,
    ledger: Ledger,
) -> None:
    """Refuse a cohort without states, and settings that name what no file has."""
    found = sorted(ledger.unread, key=lambda name: (-ledger.numbers[name], name))
    seen = {cause.partition(":")[0] for _, _, cause in ledger.counts}
    for variable in variables:
        sources = settings.sources_in_tables(variable.name) or variable.sources
        if sources and streams[variable.name].is_empty() and variable.name not in seen:
            message = f"No file has values under {listed(sources)}, the source of {variable.name}."
            others = f" The files also have: {listed(found, 40)}." if found else ""
            raise InputError(f"{message} Correct variables.{variable.name}.source.{others}", safe=message)
    if not _anchors(streams, variables):
        states = [each.name for each in variables if each.is_measured_state] or ["any state variable"]
        message = f"There are no usable readings of {listed(states)} in {listed(files, 3)}."
        if found:
            if not settings.variables:
                message = f"No settings say which variables to read from {listed(files, 3)}."
            advice = (
                f"Its variables are, those with the most numbers first: {listed(found, 40)}\n"
                "Save these lines as settings.toml, correct them, and add --config settings.toml:\n\n"
                + "\n".join(code_lines(found, ledger.numbers))
            )
        else:
            advice = " ".join(dict.fromkeys(ledger.warnings))
            if settings.preset == "diabetes":
                advice += (
                    ' Name its column in variables.glucose.source, or set preset = "none" for other data.'
                )
        raise InputError(
            f"{message} {advice.strip()}".strip(), safe=f"{message} Run `mdp-order check` on it."
        )
    if found:  # A cell that slipped into the wrong column could be a reading, so only plain names are shown.
        names = [name for name in found if sum(letter.isdigit() for letter in name) < 2]
        names = names[:_UNREAD_NAMES]
        rest = f" and {len(found) - len(names):,} more" if len(names) < len(found) else ""
        shown = f": {listed(names)}{rest}" if names else ""
        ledger.warn(f"Variables that the settings do not name were not read ({len(found):,}){shown}.")


def _grid(
    streams: Streams, variables: tuple[Variable, ...], settings: CohortSettings, ledger: Ledger
) -> Grid:
    anchors = _anchors(streams, variables)
    stamps = pl.concat(streams[each.name].drop_nulls("value").select("patient", "time") for each in anchors)
    return make_grid(observed_periods(stamps, settings.step_length, ledger), settings.step_length)


def _table(
    streams: Streams,
    variables: tuple[Variable, ...],
    grid: Grid,
    days: pl.Series,
    sample: Events,
    settings: CohortSettings,
    ledger: Ledger,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The table, and whether each variable has an entry in each of its rows.

    The table has `patient`, `time`, each variable, and the count of readings of each measured state.
    `days` changes at each night that no lag may cross.
    """
    silence = settings.silence_length or sample.max_silence
    values, counts, entered = {}, {}, {}
    for variable in variables:
        steps = resample(streams[variable.name], variable, grid, silence, ledger)
        if variable.is_measured_state:
            sparse = pl.col("readings").is_between(1, settings.min_readings - 1)
            thin = steps.with_columns(grid.rows["patient"], variable=pl.lit(variable.name)).filter(sparse)
            ledger.count(thin, "dropped", "step with fewer readings than min_readings")
            steps = steps.with_columns(value=pl.when(~sparse).then("value"))
        if variable.shift:
            steps = _shifted(steps, variable, grid, days, ledger)
        if variable.is_measured_state:
            counts[f"{variable.name}_readings"] = steps["readings"].fill_null(0)
        values[variable.name] = steps["value"]
        spread = (steps["value"] != 0) & (variable.aggregation != "rate")
        entered[variable.name] = steps["value"].is_not_null() & ((steps["readings"] > 0) | spread)
    keys = {"patient": grid.rows["patient"].cast(pl.String), "time": grid.times}
    return pl.DataFrame(keys | values | counts), pl.DataFrame(entered)


def _shifted(
    steps: pl.DataFrame, variable: Variable, grid: Grid, days: pl.Series, ledger: Ledger
) -> pl.DataFrame:
    """One variable's rows, moved later within each patient. Those that it leaves are unknown."""
    rows = steps.with_columns(grid.rows["patient"], day=days, variable=pl.lit(variable.name))
    leaves = pl.col("variable").shift(-variable.shift).over("patient", "day").is_null()
    ledger.count(rows.filter(leaves, pl.col("readings") > 0), "dropped", "shifted outside the patient's rows")
    return rows.select(pl.col("value", "readings").shift(variable.shift).over("patient", "day"))


def _is_averaged(variable: Variable, steps: pl.DataFrame) -> bool:
    if not variable.is_measured_state or variable.aggregation != "mean":
        return False
    readings = steps[f"{variable.name}_readings"].filter(steps[variable.name].is_not_null())
    return readings.sum() >= _SEVERAL_READINGS * max(len(readings), 1)


def _is_same(last: pl.Series, means: pl.Series) -> bool:
    """Where a step's readings share one coarse stamp, the last is their mean."""
    return bool(((last - means).abs() <= 1e-9 * means.abs()).all())


def _last_readings(
    stream: pl.DataFrame, variable: Variable, grid: Grid, days: pl.Series, means: pl.Series
) -> pl.Series:
    last = resample(stream, replace(variable, aggregation="last"), grid, None, Ledger())
    if variable.shift:
        last = _shifted(last, variable, grid, days, Ledger())
    return last.select(pl.when(means.is_not_null()).then("value")).to_series()


def _with_levels(
    table: pl.DataFrame, variables: tuple[Variable, ...], settings: CohortSettings
) -> tuple[pl.DataFrame, dict[str, str]]:
    """The table with the actions' levels, and the column that the estimate takes for each variable."""
    if settings.basal_in_action and not table["basal"].count():
        raise InputError("basal_in_action is set, and no patient has a known basal rate. Remove the setting.")
    columns = {variable.name: variable.name for variable in variables}
    added: dict[str, pl.Expr] = {}
    for variable in variables:
        amount = pl.col(variable.name)
        with_basal = settings.basal_in_action and variable.name == "bolus"
        if with_basal:
            amount += pl.col("basal")
        if variable.levels:
            above = (amount.round(_LEVEL_DECIMALS) > level for level in variable.levels)
            amount = pl.sum_horizontal(above, ignore_nulls=False).cast(pl.Int32)
        if variable.levels or with_basal:
            columns[variable.name] = f"{variable.name}_level" if added else "action"
            added[columns[variable.name]] = amount
    table = table.with_columns(**added)
    leading = [each.name for each in (DIABETES if settings.preset == "diabetes" else variables)]
    return table.select(
        "patient", "time", *leading, *added, pl.exclude("patient", "time", *leading, *added)
    ), columns


def _warn_of_quality(
    steps: pl.DataFrame,
    streams: Streams,
    used: list[Variable],
    static: set[str],
    columns: dict[str, str],
    ledger: Ledger,
) -> None:
    for variable in used:
        if not variable.category and variable.name not in static:
            quality.warn_of_other_scales(steps, variable, ledger)
            quality.warn_of_zeros(streams[variable.name], variable, ledger)
            if variable.is_measured_state:
                warn_of_filled_stretches(streams[variable.name], variable, ledger)
        if variable.role == "action" and not variable.carry:
            quality.warn_of_fixed_actions(steps, columns[variable.name], variable.name, ledger)
            quality.warn_of_unknown_actions(steps, columns[variable.name], variable.name, ledger)


def _described(
    variable: Variable,
    used: bool,
    static: bool,
    table: pl.DataFrame,
    column: str,
    kept: pl.Series,
    ledger: Ledger,
) -> VariableSummary:
    """`kept` picks the estimate's steps from the table."""
    values, holes_left = table[column].filter(kept), None
    if used and variable.carry:
        carried = table.select(pl.col(column).forward_fill().shift().over("patient")).to_series()
        holes_left = carried.filter(kept).null_count()
    unit = variable.unit.removesuffix("/h") if variable.aggregation == "rate" else variable.unit
    distinct = values.drop_nulls().unique().sort().to_list() if variable.role == "action" else []
    return VariableSummary(
        name=variable.name,
        role=variable.role,
        unit=unit or ledger.units.get(variable.name, ""),
        aggregation=variable.aggregation,
        levels=variable.levels,
        used=used,
        category=bool(variable.category),
        carry=variable.carry,
        static=used and static,
        holes=values.null_count() if used else 0,
        holes_left=holes_left,
        codes=len(distinct) if distinct == list(range(len(distinct))) else 0,
    )
