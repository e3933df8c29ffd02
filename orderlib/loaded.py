"""Defines the cohort that `read_cohort` returns, and finds the settings to read it with."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from orderlib.cohort.counts import CohortSummary
from orderlib.cohort.printout import describe
from orderlib.cohort.step_table import Cohort
from orderlib.errors import InputError
from orderlib.settings import Settings, find_config, load_settings, refuse_idle_settings

Place = str | os.PathLike[str]
#: A settings file, or its content as a dict.
Config = Place | Mapping[str, Any] | None


@dataclass(frozen=True, eq=False, repr=False)
class LoadedCohort:
    """What `read_cohort` returns. Printing it shows the tables of `mdp-order check`.

    Attributes:
        table: A polars frame with one row for each patient and step.
        labels: For each category, what its codes 0, 1, … in `table` stand for.
        summary: Each patient's steps, and what was dropped or repaired.
        warnings: Doubts about the data.
        settings: The settings that it was read with.
    """

    cohort: Cohort
    settings: Settings

    @property
    def table(self) -> pl.DataFrame:
        """One row for each patient and step. A category holds codes, which `labels` explains."""
        return self.cohort.table

    @property
    def labels(self) -> dict[str, tuple[str, ...]]:
        return self.cohort.labels

    @property
    def summary(self) -> CohortSummary:
        return self.cohort.summary

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.summary.warnings

    def __repr__(self) -> str:
        return describe(self.cohort)


def locate(path: Place, config: Config) -> tuple[Path, Settings]:
    """Check a caller's path, and load the settings for it."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"path must name a file or a folder; got a {type(path).__name__}. A frame goes to estimate_order "
            "as data=."
        )
    source = Path(path).expanduser()
    if isinstance(config, Mapping):
        flags = {str(key): value for key, value in config.items()}
        if "config" in flags:
            raise InputError("There is no setting config. Pass a settings file or a dict of settings.")
        settings = load_settings(None, **flags)
        refuse_idle_settings(settings)
    elif config is None or isinstance(config, str | os.PathLike):
        settings = load_settings(find_config(source) if config is None else Path(config).expanduser())
    else:
        raise InputError(f"config must be a settings file or a dict; got a {type(config).__name__}.")
    return source, settings
