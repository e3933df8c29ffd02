"""The reference agrees with the code, its examples run, and the manual builds into a site."""

import ast
import dataclasses
import doctest
import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from reference import API, entries, pages, sections

import orderlib
from orderlib.export import Transitions
from orderlib.tasks.tracking import answers, cohort_log

ROOT = Path(__file__).parent.parent


def documented(page, heading):
    """The names in the first column of the tables under a heading."""
    text = (ROOT / "docs/reference" / page).read_text(encoding="utf-8")
    section = re.split(r"\n#+ ", text.split(f"# {heading}\n")[1])[0]
    cells = re.findall(r"^\| (.*?) \|", section, re.MULTILINE)
    return {name for cell in cells for name in re.findall("`(.*?)`", cell)}


def named(member, title):
    texts = [text for each, text in sections(member) if each == title]
    return {name for text in texts for names, _ in entries(text) for name in names}


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    """What the docstrings' examples printed wrongly, and the names that they left. They run in order."""
    names, faults = {}, []
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("examples"))
        for member in API:
            test = doctest.DocTestParser().get_doctest(member.__doc__, names, member.__qualname__, None, 0)
            doctest.DocTestRunner(verbose=False).run(test, out=faults.append, clear_globs=False)
            names = test.globs
    return "".join(faults), names


def test_the_generated_pages_are_fresh():
    for path, text in pages().items():
        assert path.read_text(encoding="utf-8") == text, "Run docs/tools/reference.py."


def test_the_page_has_the_whole_api():
    assert {member.__qualname__ for member in API} >= {*orderlib.__all__, "simulate"}


@pytest.mark.parametrize("member", API, ids=lambda member: member.__qualname__)
def test_docstrings_name_what_exists(member):
    if inspect.isclass(member):
        fields = getattr(member, "__dataclass_fields__", None) or getattr(member, "model_fields", ())
        assert named(member, "Attributes") <= {*dir(member), *fields}
    else:
        assert named(member, "Args") == set(inspect.signature(member).parameters) - {"self"}
        assert ">>> " in member.__doc__


def test_the_examples_run(examples):
    assert not examples[0], examples[0]


def test_the_keys_of_the_result(examples):
    assert documented("outputs.md", "result.json") == set(json.loads(examples[1]["record"].model_dump_json()))


def test_the_keys_of_the_state(examples):
    assert documented("outputs.md", "state.json") == set(json.loads(examples[1]["state"].as_json()))


def test_the_keys_of_the_export():
    keys = {field.name for field in dataclasses.fields(Transitions)}
    assert documented("export.md", "The file") == keys | {"format_version"}


def test_the_metrics_and_tags_in_mlflow(examples):
    record = examples[1]["record"].model_copy(update={"decisions": examples[1]["found"]})
    log = cohort_log.opening_log("ward", ROOT).updated(cohort_log.result_log(record, ROOT))
    assert documented("outputs.md", "Metrics") == {point.key for point in log.metrics}

    # Some tags appear only on a second run, a failure or a child run, so they are taken from the source.
    tags = {tag for tag in log.tags if not tag.startswith("mlflow.")}
    tags |= {f"{part}_changed" for part in answers.PARTS}
    folder = Path(cohort_log.__file__).parent
    trees = [ast.parse(file.read_text(encoding="utf-8")) for file in folder.glob("*.py")]
    texts = {node.value for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant)}
    occasional = {"previous_run", "changes", "answer_changed", "reason", "prefect_run", "compared_on"}
    assert occasional <= texts
    assert documented("outputs.md", "Tags") == tags | occasional


def test_the_site_builds_without_warnings_and_loads_nothing_from_elsewhere(tmp_path):
    command = [sys.executable, ROOT / "docs/tools/build_site.py", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "index.html").exists()
    for file in [*tmp_path.rglob("*.html"), *tmp_path.rglob("*.css")]:
        outside = r'(?:src=|<link[^>]*href=|url\(|@import )["\']?(?:https?:)?//'
        assert not re.search(outside, file.read_text(encoding="utf-8")), file
