"""Find the patient of a device's export.

It has no id column, so the name of its file, folder or zip is used.
"""

import re
from collections import Counter, defaultdict

from orderlib.cohort.files.datafile import DataFile
from orderlib.cohort.layouts.devices import Device
from orderlib.cohort.layouts.plans import Plan

SPLIT_FOLDERS = {"train", "training", "test", "testing", "val", "valid", "validation", "tuning", "held_out"}
SAME_NAME = (
    "the table has no patient column, and several folders hold a file of this name. Set "
    'patient_from = "folder" or patient_from = "file", whichever name is the patient\'s id.'
)

Folder = tuple[str, ...]


def export_folder(file: DataFile, device: Device) -> Folder:
    """Return the path, as parts, of the folder or zip that holds the export."""
    parts = file.plain.parent.parts
    inner = {name.lower() for name in device.subfolders}
    while parts and parts[-1].lower() in inner:
        parts = parts[:-1]
    return parts


def persons_of(exports: dict[DataFile, tuple[Device, Plan]]) -> dict[DataFile, str]:
    """Assign each file a person. Exports in different folders share one only if the settings say so."""
    persons: dict[DataFile, str] = {}
    places: dict[DataFile, tuple[Folder, str]] = {}
    for file, (device, plan) in exports.items():
        if plan.settings.patient_from == "file" or plan.settings.patient_column:
            persons[file] = file.plain.stem
        else:
            by_folder = plan.settings.patient_from == "folder"
            places[file] = export_folder(file, device), "" if by_folder else _own_name(file, device)

    crowd = Counter(folder for folder, _ in set(places.values()))
    homes = defaultdict(set)
    for folder, name in places.values():
        homes[name].add(folder)
    folders: dict[DataFile, Folder] = {}
    for file, (folder, name) in places.items():
        is_split = all(each and each[-1].lower() in SPLIT_FOLDERS for each in homes[name])
        # Such an export's files carry their owner's name, so a folder of its own gives the better id.
        in_own_folder = exports[file][0].export_stamp and folder and crowd[folder] == 1 and not is_split
        if name and (len(homes[name]) == 1 or is_split) and not in_own_folder:
            persons[file] = name
        elif name and crowd[folder] > 1:
            raise file.error(SAME_NAME)
        else:
            folders[file] = folder

    namesakes = Counter(_named(folder[-1:]) for folder in set(folders.values()))
    for file, folder in folders.items():
        declared = exports[file][1].settings.patient_from == "folder"
        name = _named(folder[-1:] if declared or namesakes[_named(folder[-1:])] == 1 else folder)
        persons[file] = name or file.path.absolute().parents[len(file.plain.parts) - 1].resolve().name
    return persons


def _own_name(file: DataFile, device: Device) -> str:
    """Strip a file's name of the device's standard words, dates and part numbers, to leave a possible id."""
    if not device.file_words:
        return file.plain.stem
    words = "|".join(map(re.escape, device.file_words))
    stem = re.sub(device.export_stamp or "", "", file.plain.stem)
    return re.sub(rf"(?i)({words})([\W_]+(\d+|to\b|to_(?=\d)\d+))*", "", stem).strip("_-.() ")


def _named(folder: Folder) -> str:
    return "/".join(re.sub(r"(?i)\.zip$", "", part) for part in folder)
