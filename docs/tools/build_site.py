"""Build the manual as a static site, with Sphinx and MyST. Any warning fails the build.

Run it as `.venv/bin/python docs/tools/build_site.py [FOLDER]`. The default folder is build/site.
"""

import re
import shutil
import sys
import tempfile
from pathlib import Path

from sphinx.cmd.build import build_main

ROOT = Path(__file__).parents[2]
#: The pages of the sidebar, by their paths from the repository's root.
NAVIGATION = {
    "Start": ["docs/concepts", "docs/tutorial"],
    "How-to guides": [
        f"docs/how-to/{name}" for name in ("devices", "icu", "diaries", "trial", "policy", "schedule", "team")
    ],
    "Method and evidence": ["docs/method", "docs/validation"],
    "Reference": [
        f"docs/reference/{name}"
        for name in (
            *("commands", "settings", "python", "files", "steps", "outputs", "export", "operations"),
            *("systems", "upgrading", "estimator", "studies"),
        )
    ],
    "Development": ["docs/architecture", "CONTRIBUTING"],
}
CONFIGURATION = """
project = "mdp-order"
extensions = ["myst_parser"]
myst_heading_anchors = 4
smartquotes = False
html_title = "mdp-order"
html_show_copyright = False
html_copy_source = False
html_theme_options = {"page_width": "1200px", "show_powered_by": False}
"""


def stage(folder: Path) -> None:
    """Lay the pages out as in the repository, so that their links hold, with the README as front page."""
    shutil.copytree(ROOT / "docs", folder / "docs", ignore=shutil.ignore_patterns("tools"))
    (folder / "data_raw").mkdir()
    for name in ("README.md", "CONTRIBUTING.md", "data_raw/README.md"):
        shutil.copy(ROOT / name, folder / name)
    for page in list(folder.rglob("*.md")):
        text = _linked(page.read_text(encoding="utf-8"), page.parent, folder)
        page.write_text(text, encoding="utf-8")
    navigation = NAVIGATION | {"Reference": [*NAVIGATION["Reference"], "data_raw/README"]}
    with (folder / "README.md").rename(folder / "index.md").open("a", encoding="utf-8") as front:
        for caption, pages in navigation.items():
            front.write(
                "\n".join(["\n```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```\n"])
            )
    (folder / "conf.py").write_text(CONFIGURATION, encoding="utf-8")


def _linked(text: str, here: Path, folder: Path) -> str:
    """A link to another file of the repository becomes a download, and one to a folder becomes plain text."""

    def mend(link: re.Match[str]) -> str:
        target = (here / link[2]).resolve()
        original = ROOT / target.relative_to(folder)
        if target == folder / "README.md":
            return link[0].replace("README.md" + link[3] + ")", "index.md" + link[3] + ")")
        if original.is_dir():
            return link[1]
        if original.is_file() and not target.exists():
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(original, target)
        return link[0]

    return re.sub(r"\[([^\]]*)\]\((?!https?:)([^)#]+)(#[^)]*|)\)", mend, text)


def build(out: Path) -> int:
    """Return Sphinx's exit code."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        stage(folder)
        options = ["--quiet", "--fail-on-warning", "--nitpicky", "--doctree-dir", str(folder / ".doctrees")]
        return build_main([*options, str(folder), str(out)])


if __name__ == "__main__":
    sys.exit(build(Path(sys.argv[1]) if sys.argv[1:] else ROOT / "build" / "site"))
