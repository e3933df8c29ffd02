"""Checks output paths before the work starts. A write that fails later raises an OSError."""

import os
from pathlib import Path

from orderlib.errors import InputError


def check_folder(folder: Path, refusal: str) -> None:
    """Refuse a folder that can neither take files nor be made. `refusal` opens the message."""
    nearest = next(each for each in (folder, *folder.absolute().parents) if os.path.lexists(each))
    if not nearest.is_dir():
        raise InputError(f"{refusal}: {nearest} is not a folder. Give a folder, which need not exist yet.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{refusal}: you may not write in {nearest}. Give another folder.")


def check_folder_of(file: Path) -> None:
    check_folder(file.parent, f"{file} cannot be written")
