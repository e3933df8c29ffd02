"""A cohort's files, read in this process for `estimate_order`."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from orderlib.cohort.counts import CohortSummary
from orderlib.cohort.pipeline import load_cohort
from orderlib.cohort.printout import describe
from orderlib.cohort.step_table import Cohort
from orderlib.errors import InputError, OrderWarning
from orderlib.settings import Settings, find_config, load_settings, refuse_idle_settings


@dataclass(frozen=True, eq=False, repr=False)
class LoadedCohort:
    """A cohort with the settings that it was read under. Printed, it is what `mdp-order check` shows."""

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


def read_cohort(
    path: str | os.PathLike[str], config: str | os.PathLike[str] | Mapping[str, Any] | None = None
) -> LoadedCohort:
    """Read and resample a cohort as `mdp-order check` does.

    Args:
        path: A file, a folder or a zip.
        config: A settings file, or its content as a dict. By default, the folder's own file if it has one.

    Returns:
        The cohort, for `estimate_order`. Each of its `warnings` is also issued as an OrderWarning.

    Raises:
        InputError: The files or the settings cannot be used. The message says why.
    """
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
    loaded = LoadedCohort(load_cohort(source, settings), settings)
    for text in loaded.warnings:
        warnings.warn(text, OrderWarning, stacklevel=2)
    return loaded
