"""The exports of diabetes devices, each described as `[[tables]]` entries would describe it.

The descriptions follow public parsers and notes. None has met a real export.
"""

from dataclasses import dataclass
from typing import Any

from orderlib.cohort.table_settings import TableSettings


@dataclass(frozen=True)
class Device:
    """One kind of export. Of its tables, those that no entry describes are passed over.

    Exports vary, so a column that an entry names outside its `header` may be absent, and counts as empty.
    """

    name: str
    tables: tuple[TableSettings, ...]
    #: For an export that is a folder or zip: what its files are called, and those that are passed over.
    file_words: tuple[str, ...] = ()
    other_files: tuple[str, ...] = ()
    subfolders: tuple[str, ...] = ()
    #: How its times are written, for a file whose dates do not show the order of day and month.
    usual_times: tuple[str, ...] = ()


def _table(header: list[str], variables: dict[str, Any], **settings: Any) -> TableSettings:
    """The first column of `header` holds the time, unless the settings name another."""
    entry = {"header": header, "time_column": header[0], "variables": variables} | settings
    return TableSettings.model_validate(entry)


DEXCOM = Device(
    "Dexcom Clarity",
    (
        _table(
            ["Timestamp*", "Event Type", "Glucose Value (*"],
            {
                "glucose": {"source": "Glucose Value (*", "keep_rows": {"Event Type": "EGV"}},
                "carbs": "Carb Value (*",
                "bolus": {"source": "Insulin Value (*", "drop_rows": {"Event Subtype": "Long*"}},
                "long_acting": {"source": "Insulin Value (*", "keep_rows": {"Event Subtype": "Long*"}},
                "exercise": {
                    "source": "Event Subtype",
                    "keep_rows": {"Event Type": "Exercise"},
                    "words": {"light": 1, "medium": 2, "heavy": 3},
                    "duration_column": "Duration (hh:mm:ss)",
                },
            },
            keep_rows={"Event Type": ["EGV", "Calibration", "Insulin", "Carbs", "Exercise"]},
        ),
    ),
)

LIBREVIEW = Device(
    "LibreView",
    (
        _table(
            ["Device Timestamp", "Record Type", "Historic Glucose*"],
            {
                "glucose": {"source": "Historic Glucose*", "keep_rows": {"Record Type": 0}},
                "carbs": "Carbohydrates (grams)",
                "bolus": "Rapid-Acting Insulin*(units)",
                "long_acting": "Long-Acting Insulin*(units)",
            },
        ),
    ),
    usual_times=("%m-%d-%Y %I:%M %p", "%d-%m-%Y %H:%M"),
)

CARELINK = Device(
    "CareLink",
    (
        _table(
            ["Date", "Time", "Sensor Glucose (*", "Bolus Volume Delivered (U)"],
            {
                "glucose": "Sensor Glucose (*",
                "carbs": "BWZ Carb Input (grams)",
                "bolus": {
                    "source": "Bolus Volume Delivered (U)",
                    # Both are automatic basal: a day's total, and its single doses.
                    "drop_rows": {"Bolus Source": ["CLOSED_LOOP_AUTO_INSULIN", "CLOSED_LOOP_MICRO_BOLUS"]},
                },
                "basal": [
                    {"source": "Basal Rate (U/h)"},
                    {
                        "source": "Temp Basal Amount",
                        "drop_rows": {
                            "Temp Basal Type": ["*percent*", "*%*", ""],
                            "Temp Basal Duration (*": ["0:00:00", "00:00:00", ""],
                        },
                        "duration_column": "Temp Basal Duration (*",
                    },
                ],
            },
            time_column=["Date", "Time"],
        ),
    ),
)

_TANDEM_BOLUS = {"bolus": ["InsulinDelivered", "BolexInsulinDelivered"], "carbs": "CarbSize"}
TANDEM = Device(
    "Tandem",
    (
        _table(
            ["EventDateTime", "Description", "Readings (*"],
            {"glucose": {"source": "Readings (*", "keep_rows": {"Description": "EGV"}}},
        ),
        _table(["EventDateTime", "InsulinDelivered"], _TANDEM_BOLUS),
        _table(["CompletionDateTime", "InsulinDelivered"], _TANDEM_BOLUS),
        _table(["EventDateTime", "BasalRate"], {"basal": "BasalRate"}),
    ),
)


def _lasting(source: str, duration: str, **settings: Any) -> dict[str, Any]:
    """A rate that lasts no time only cancels another, and must not stay in force."""
    return {"source": source, "duration_column": duration, "drop_rows": {duration: 0}} | settings


GLOOKO = Device(
    "Glooko",
    (
        _table(
            ["Timestamp", "CGM Glucose Value (*"],
            {
                "glucose": {
                    "source": "CGM Glucose Value (*",
                    "words": {"0.1": 40, "0,1": 40, "111.1": 400, "111,1": 400},
                }
            },
        ),
        _table(
            ["Timestamp", "Carbs Input (g)", "Insulin Delivered (U)"],
            {"carbs": "Carbs Input (g)", "bolus": "Insulin Delivered (U)"},
        ),
        _table(
            ["Timestamp", "Insulin Type", "Duration (minutes)", "Rate"],
            {"basal": _lasting("Rate", "Duration (minutes)")},
        ),
    ),
    file_words=("cgm_data", "bolus_data", "basal_data"),
    other_files=("*_data_*.csv",),
    subfolders=("Insulin data", "Manual data"),
)

NIGHTSCOUT = Device(
    "Nightscout",
    (
        _table(
            ["date", "type", "sgv"],
            {"glucose": {"source": "sgv", "keep_rows": {"type": "sgv"}, "unit": "mg/dL"}},
        ),
        _table(
            ["created_at", "eventType"],
            {
                "carbs": "carbs",
                "bolus": "insulin",
                "basal": [
                    _lasting(
                        source,
                        "duration",
                        duration_unit="minutes",
                        keep_rows={"eventType": "Temp Basal", "duration": "*"} | only,
                    )
                    for source, only in (("absolute", {}), ("rate", {"absolute": ""}))
                ],
            },
        ),
    ),
    file_words=("entries", "treatments"),
    other_files=("*.json",),
)

_TIDEPOOL = ["Local Time", "Zulu Time"]
TIDEPOOL = Device(
    "Tidepool",
    (
        _table(_TIDEPOOL, {"glucose": "Value"}, sheet="CGM"),
        _table(
            _TIDEPOOL,
            {"bolus": [{"source": "Normal"}, {"source": "Extended", "duration_column": "Duration (*"}]},
            sheet="Bolus",
        ),
        _table(_TIDEPOOL, {"carbs": "Carb Input"}, sheet="Bolus Calculator"),
        _table(_TIDEPOOL, {"basal": _lasting("Rate", "Duration (*")}, sheet="Basal"),
    ),
)

DEVICES = (DEXCOM, LIBREVIEW, CARELINK, TANDEM, GLOOKO, NIGHTSCOUT, TIDEPOOL)
