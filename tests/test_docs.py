"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest
from PIL import Image

import examples
from orderlib.settings import load_settings

ROOT = Path(__file__).parent.parent
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("data_raw/README.md")])


def text_of(page):
    return page.read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text_of(page), re.DOTALL | re.MULTILINE)


def pages_with(language):
    return [
        pytest.param(page, id=page.name)
        for page in PAGES
        if blocks(page, language) and (language != "python" or page not in examples.pages())
    ]


@pytest.mark.parametrize("page", pages_with("python"))
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    assert len(namespace) > 2


def with_examples():
    real = [pytest.mark.slow, pytest.mark.promise]
    real.append(pytest.mark.skipif(not examples.REAL_COHORTS.is_dir(), reason="the real cohorts are absent"))
    return [
        pytest.param(page, id=page.name, marks=real if page.name in examples.WITH_REAL_COHORTS else ())
        for page in examples.pages()
    ]


@pytest.fixture(scope="module")
def shared_workspace(tmp_path_factory):
    return tmp_path_factory.mktemp("manual") / "workspace"


@pytest.mark.parametrize("page", with_examples())
def test_output_and_figures_are_what_the_examples_give(page, shared_workspace):
    fresh, drawn = examples.run_page(page, shared_workspace)
    if not examples.is_alike(fresh, text_of(page)):
        assert fresh == text_of(page), "run docs/tools/examples.py"
    for path, (_, numbers) in drawn.items():
        with Image.open(path) as image:
            assert examples.is_alike(numbers, image.info["Description"]), f"{path.name} is stale"


def test_another_verdict_or_number_counts_as_stale_and_a_last_digit_does_not():
    shown = "Use 3 steps. It would remove 1.2% of the error."
    assert examples.is_alike(shown, shown.replace("1.2", "1.3"))
    assert not any(
        examples.is_alike(shown, shown.replace(*change))
        for change in (("3", "2"), ("1.2", "1.9"), ("Use", "Try"))
    )


@pytest.mark.parametrize("page", pages_with("toml"))
def test_settings_examples_load(page, tmp_path):
    for block in blocks(page, "toml"):
        (tmp_path / "example.toml").write_text(block, encoding="utf-8")
        assert load_settings(tmp_path / "example.toml").model_fields_set


def test_commands_in_the_manual_parse():
    from orderlib.flows.cli import build_parser

    pattern = re.compile(r"^(?:\$ )?(?:mdp-order|python3 start\.py) (?!test)([^#|&>\n]+)", re.MULTILINE)
    shell = [block for page in PAGES for kind in ("sh", "bash", "console") for block in blocks(page, kind)]
    commands = [command for block in shell for command in pattern.findall(block.replace("\\\n", " "))]
    assert len(commands) > 5
    for command in commands:
        assert build_parser().parse_args(shlex.split(command)).command


def test_links_lead_to_files_and_headings():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text_of(page)):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name} links to {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", text_of(linked), re.MULTILINE)
                slugs = [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]
                assert anchor in slugs, f"{page.name} links to {target}#{anchor}"


def test_the_readme_lists_every_page():
    readme = text_of(ROOT / "README.md")
    pages = [page.relative_to(ROOT).as_posix() for page in ROOT.glob("docs/**/*.md")]
    assert [page for page in pages if f"({page})" not in readme and page != "docs/index.md"] == []
