"""`mdp-order check`: read and resample a cohort, and say what was found. Starts no server."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from orderlib.destinations import check_folder_of
from orderlib.errors import InputError
from orderlib.files import writing
from orderlib.flows.execution.terminal import show, warn
from orderlib.phrases import printable

if TYPE_CHECKING:
    from orderlib.panel.build import Panel
    from orderlib.settings import Settings


#: Below a proposal, more warnings than these would push it off the screen.
_SHOWN_WARNINGS = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", type=Path, metavar="PATH", help="The cohort's folder, file or zip.")
    parser.add_argument(
        "--config",
        type=Path,
        metavar="FILE",
        help="A TOML file of settings. The default is mdp-order.toml or settings.toml in the cohort's "
        "folder.",
    )
    parser.add_argument(
        "--hourly",
        type=Path,
        metavar="FILE.csv",
        help="Write the table of steps to this file, whatever the length of a step.",
    )
    parser.add_argument(
        "--propose",
        type=Path,
        metavar="FILE",
        help="Infer settings from the data, try them, and write them to this new .toml file.",
    )
    parser.add_argument(
        "--pseudonyms",
        action="store_true",
        default=None,
        help="Show which patient or file each pseudonym stands for.",
    )
    parser.add_argument("--all", action="store_true", help="Show every patient, count and warning.")


def run(args: argparse.Namespace) -> int:
    from orderlib.cohort.pipeline import build_cohort
    from orderlib.cohort.printout import describe
    from orderlib.cohort.reading import read_packed
    from orderlib.cohort.sources import find_sources
    from orderlib.record.pseudonyms import Pseudonyms, privacy_advice
    from orderlib.settings import find_config, idle_settings, load_settings

    if args.propose:
        return _propose(args)
    config = args.config or find_config(args.path)
    settings = load_settings(config, pseudonyms=args.pseudonyms)
    sources = find_sources(args.path, settings)
    if args.hourly:
        _refuse_to_overwrite(args.hourly, [config, *(file.path for each in sources for file in each.files)])
    cohort = build_cohort(read_packed(sources, settings), settings, args.all)

    warnings = [*cohort.summary.warnings, *idle_settings(settings)]
    lines = [describe(cohort, args.all)]
    try:
        lines.append(_reach(cohort.panel(settings), settings))
    except InputError as shortfall:
        warnings.append(f"No order can be estimated yet. {shortfall}")
    warnings += privacy_advice(sources, settings)
    if settings.pseudonyms:
        key = Pseudonyms.load().key(cohort.summary, args.path)
        lines.append("\nWhat `run` records in place of each name:")
        lines += [f"{pseudonym:<18}  {printable(real)}" for real, pseudonym in key.items()]
    if args.hourly:
        with writing(args.hourly):
            cohort.write_csv(args.hourly)

    if config and not args.config:
        show(f"Settings: {config}")
    show("\n".join(lines))
    if args.hourly:
        show(f"The table is in {args.hourly}.")
    for warning in warnings:
        warn(warning)
    return 0


def _propose(args: argparse.Namespace) -> int:
    """Propose the settings that --config does not give. A settings file beside the data is ignored."""
    from orderlib.cohort.proposal.draft import as_toml, assignments
    from orderlib.cohort.proposal.trial import propose
    from orderlib.settings import load_settings, read_toml

    output: Path = args.propose
    if args.hourly or args.pseudonyms or args.all:
        raise InputError(
            "--propose only writes settings. Run `check` again with them for --hourly, --pseudonyms or --all."
        )
    if output.exists() or output.is_symlink():
        raise InputError(
            f"{output} exists, and is never overwritten. Remove it, or give --propose another name."
        )
    if output.suffix.lower() != ".toml":  # Among the data, a file of another kind could be read as a table.
        raise InputError(f"--propose writes TOML. Give it a name such as settings.toml, and not {output}.")
    check_folder_of(output)
    given = read_toml(args.config) if args.config else {}
    if ".py:" in str(given.get("reward")):
        given["reward"] = str(args.config.resolve().parent / str(given["reward"]))

    def validate(values: dict[str, object]) -> "Settings":
        if "config" in values:
            raise InputError("there is no setting config.")
        return load_settings(None, **values)

    proposal = propose(args.path, given, validate)
    settings, findings = validate(proposal.values), proposal.findings()
    try:
        findings.append(f"An order can be estimated. {_reach(proposal.cohort.panel(settings), settings)}")
    except InputError as shortfall:
        findings.append(f"No order can be estimated yet. {shortfall}")
    text = as_toml(
        proposal.draft, ["Proposed by `mdp-order check --propose`, and tried on the cohort.", *findings]
    )
    output.parent.mkdir(parents=True, exist_ok=True)
    file = output.open("x", encoding="utf-8")
    try:
        with writing(output), file:
            file.write(text)
    except OSError:
        output.unlink()  # A partly written file could be mistaken for a complete one.
        raise

    for doubt in proposal.draft.doubts:
        findings.append(f"Check: {doubt.text} {', '.join(assignments(doubt.instead))}".strip())
    for sentence in findings:
        print(printable(sentence, len(sentence)))
    print(
        f"\nThe settings are in {output}, with what was left out. Check the roles, then add "
        f"--config {output}."
    )
    sys.stdout.flush()
    warnings = proposal.cohort.summary.warnings
    for warning in warnings[:_SHOWN_WARNINGS]:
        print(f"Warning: {warning}", file=sys.stderr)
    if more := len(warnings[_SHOWN_WARNINGS:]):
        print(f"Warning: `check` with these settings shows {more:,} more.", file=sys.stderr)
    return 0


def _reach(panel: "Panel", settings: "Settings") -> str:
    """Say which lags the data allow to be searched. Raises InputError if no order can be estimated."""
    from orderlib.estimate.plugin import check_enough
    from orderlib.estimate.shortfalls import searchable_lag, too_few

    if settings.method == "plugin":
        whole = panel.complete()
        check_enough(whole, settings)
        return f"The plugin method takes the {whole.steps:,} steps that have no missing value."
    lag = searchable_lag(panel, settings.longest_lag)
    if lag < 2:
        raise too_few(panel)
    if lag == settings.longest_lag:
        return f"The search can reach lag {lag}, as far as max_order and reach ask."
    return (
        f"The search can reach lag {lag}, of the {settings.longest_lag} that max_order and reach ask for. "
        f"The highest order that can be confirmed is {min(lag - 1, settings.max_order)}."
    )


def _refuse_to_overwrite(output: Path, inputs: list[Path | None]) -> None:
    if output.is_dir():
        raise InputError(f"{output} is a folder. Give --hourly the name of a CSV file.")
    if output.exists() and any(path and path.exists() and output.samefile(path) for path in inputs):
        raise InputError(f"{output} is one of the cohort's own files. Give --hourly another name.")
    if not output.exists():  # A link or a device, such as /dev/stdout, is written through.
        check_folder_of(output)
