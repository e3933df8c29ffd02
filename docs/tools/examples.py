"""Runs the manual's examples, and writes their output and figures into the pages.

    python docs/tools/examples.py [PAGE ...]

A page's examples run in order, in one empty folder that has `examples/` and any real cohorts.
These comments, each on the line below a block of `sh` or `python`, say what to do with it:

    <!-- run -->                 run the block
    <!-- output -->              run it, and put what it prints in the `text` block below
    <!-- output until WORDS -->  the same, up to the line that begins with those words

`<!-- figure NAME PATH -->` has the function NAME of figures.py draw the image below it from PATH.
"""

import argparse
import io
import math
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import textwrap
from collections.abc import Iterator
from contextlib import chdir, contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import figures
from matplotlib.figure import Figure

ROOT = Path(__file__).resolve().parents[2]
#: The real cohorts are not in the repository. The pages that need them are run where this folder has them.
REAL_COHORTS = Path(os.environ.get("MDP_ORDER_COHORTS", ROOT.parent / "shared" / "data"))
WITH_REAL_COHORTS = ("README.md", "validation.md")
_STEP = re.compile(
    r"^```(?P<language>sh|python)\n(?P<code>(?:(?!```).*\n)*)```\n"
    r"<!-- (?:run -->|output(?: until (?P<until>.+))? -->\n```text\n(?P<output>(?:(?!```).*\n)*)```)"
    r"|^<!-- figure (?P<figure>\w+) (?P<source>\S+) -->\n!\[.*\]\((?P<image>.+)\)",
    re.MULTILINE,
)
_NUMBER = re.compile(r"\d+\.\d+(?:e-?\d+)?")
_WIDTH = 110


def pages() -> list[Path]:
    """Those that have examples to run."""
    every = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    return [page for page in every if _STEP.search(page.read_text(encoding="utf-8"))]


def run_page(page: Path, workspace: Path) -> tuple[str, dict[Path, tuple[Figure, str]]]:
    """The page with fresh output, and each of its figures with the numbers that it shows."""
    drawn, namespace = {}, dict[str, Any]()

    def refreshed(step: re.Match[str]) -> str:
        if step["figure"]:
            drawn[page.parent / step["image"]] = getattr(figures, step["figure"])(Path(step["source"]))
            return step[0]
        printed = (
            _shell(step["code"], workspace) if step["language"] == "sh" else _python(step["code"], namespace)
        )
        if step["output"] is None:
            return step[0]
        if step["until"]:
            printed = printed[: printed.index("\n" + step["until"])]
        return step[0][: step.start("output") - step.start()] + _wrapped(printed) + "```"

    with _example_folder():
        return _STEP.sub(refreshed, page.read_text(encoding="utf-8")), drawn


def is_alike(one: str, other: str) -> bool:
    """Whether two texts have the same words. Decimals may differ a little, as they do between processors."""
    if _NUMBER.sub("#", one).split() != _NUMBER.sub("#", other).split():
        return False
    return all(
        math.isclose(float(first), float(second), rel_tol=0.02, abs_tol=1.5 * _last_place(first))
        for first, second in zip(_NUMBER.findall(one), _NUMBER.findall(other), strict=True)
    )


def _last_place(number: str) -> float:
    return 0.0 if "e" in number else 10.0 ** -len(number.partition(".")[2])


@contextmanager
def _example_folder() -> Iterator[None]:
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        shutil.copytree(ROOT / "examples", "examples")
        yield


def _shell(code: str, workspace: Path) -> str:
    """What the commands print as results, warnings and errors, without their progress."""
    programs = {"python": [sys.executable], "mdp-order": [sys.executable, "-P", "-m", "orderlib"]}
    environment = os.environ | {"MDP_ORDER_HOME": str(workspace), "PYTHONUTF8": "1"}
    printed = ""
    for program, *words in (shlex.split(line, comments=True) for line in code.splitlines()):
        for cohort in {"t1d-uom", "mimic-iv-demo"}.intersection(words):
            shutil.copytree(REAL_COHORTS / cohort, cohort, dirs_exist_ok=True, copy_function=shutil.copyfile)
        done = subprocess.run(
            [*programs[program], *words], env=environment, capture_output=True, encoding="utf-8"
        )
        if done.returncode:
            raise RuntimeError(f"{program} {shlex.join(words)} failed: {done.stderr}")
        printed += done.stdout + "".join(re.findall(r"(?m)^Warning: .*\n", done.stderr))
    return printed.replace(os.sep, "/")


def _python(code: str, namespace: dict[str, Any]) -> str:
    with redirect_stdout(io.StringIO()) as printed:
        exec(code, namespace)
    return printed.getvalue()


def _wrapped(text: str) -> str:
    """Long lines are wrapped, as a terminal would wrap them."""
    lines = (
        textwrap.fill(line, _WIDTH, subsequent_indent=line[: len(line) - len(line.lstrip())])
        for line in text.strip().splitlines()
    )
    return "\n".join(lines) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("pages", nargs="*", type=Path, metavar="PAGE", help="default: every page")
    with tempfile.TemporaryDirectory() as workspace:
        for page in [each.resolve() for each in parser.parse_args().pages] or pages():
            if page.name in WITH_REAL_COHORTS and not REAL_COHORTS.is_dir():
                print(f"Skipped {page.name}: set MDP_ORDER_COHORTS to the folder of the real cohorts.")
                continue
            text, drawn = run_page(page, Path(workspace, "workspace"))
            page.write_text(text, encoding="utf-8")
            for path, (figure, numbers) in drawn.items():
                figure.savefig(path, dpi=130, metadata={"Description": numbers, "Software": None})


if __name__ == "__main__":
    main()
