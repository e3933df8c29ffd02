"""What report.html says, and how a browser shows it."""

import re
import shutil
from html.parser import HTMLParser
from itertools import combinations_with_replacement

import pytest
from report_runs import model_panel, run_model, run_panel, summary_of

from orderlib import phrases
from orderlib.cohort.counts import PatientSummary, SkippedFile, VariableSummary
from orderlib.panel.build import build_panel
from orderlib.record import wording
from orderlib.record.forecasts import Diagnostics, Link
from orderlib.report.page import render_report
from orderlib.report.page_tables import MOST_PATIENTS, memory_maps, shown_orders
from orderlib.rivals.compare import MethodResult
from orderlib.simulate.models import simulate

SECTIONS = ["verdict", "memory", "forecast", "cohort", "curves", "firmness", "methods"]
MARKUP = '</title><img src=x onerror="alert(1)">{{7*7}} $\\frac$ 血糖'


class Page(HTMLParser):
    """A report's tags, and the text of each section."""

    def __init__(self, record):
        super().__init__()
        self.html, self.tags, self.ids, self.links, self._parts = render_report(record), set(), [], [], {}
        self._section = self._parts.setdefault("head", [])
        self.feed(self.html)
        self.text = {name: " ".join("".join(parts).split()) for name, parts in self._parts.items()}

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.ids += [value for key, value in attrs if key == "id"]
        self.links += [value for key, value in attrs if key.endswith(("href", "src"))]
        if tag == "section":
            self._section = self._parts.setdefault(dict(attrs)["id"], [])
        if tag in ("td", "th", "dd"):
            self._section.append(" ")

    def handle_data(self, data):
        self._section.append(data)


@pytest.fixture(scope="module")
def record():
    return run_model("model1-p3")[1]


@pytest.fixture(scope="module")
def page(record):
    return Page(record)


@pytest.fixture(scope="module")
def awkward():
    """A run with markup and a long name in every place that users' text reaches."""
    drawn = simulate("model1-p3", steps=200)
    names = [MARKUP, "items", "long_" * 30]
    panel = build_panel(drawn.states, drawn.actions, state_names=names, action_names=[f"a{MARKUP}"])
    patient = PatientSummary(id=MARKUP, steps=9, usable_steps=5, gaps=1, dropped={MARKUP: 3})
    cohort = summary_of(
        panel,
        patients=[patient, patient.model_copy(update={"id": "9" * 200, "included": False, "reason": MARKUP})],
        variables=[VariableSummary(name=MARKUP, role="state", unit=MARKUP)],
        skipped_files=[SkippedFile(name=MARKUP, reason=MARKUP)],
        warnings=[MARKUP],
    )
    rivals = [MethodResult(name="sequential-0.05", statistic="p-value", values=(0, 0.4, None, None), order=2)]
    return run_panel(panel, name=MARKUP, cohort=cohort, rivals=rivals, exclude_patients=[MARKUP])[1]


def test_the_seven_sections_stand_in_order_and_each_figure_is_explained(page):
    assert list(page.text)[1:] == SECTIONS
    assert page.html.count("<figure") == page.html.count("How to read it.") == 4


def test_the_page_opens_with_the_verdict_in_steps_and_in_hours(page, record):
    for words in (
        *(each.answer for each in record.answers),
        "Use 2 steps (2 hours)",
        "simulated data",
        "● state",
    ):
        assert words in page.text["verdict"]
    assert "could change this answer" not in page.html and "2 of 2" in page.text["firmness"]
    own = next(band for band in record.firmness.tau if band.order == 2)
    assert f"τ from {own.low:.2f} to 1." in page.text["firmness"]
    assert "at lag 2, 2 hours earlier" in page.text["memory"]
    assert f"{record.left_out[0][0]:.0%} (" in page.text["forecast"]


def test_the_advice_follows_the_sufficient_order_and_not_the_order():
    _, record = run_model("model1-p3", tolerance=0.9)
    text = Page(record).text
    assert "Use 1 step (1 hour)" in text["verdict"]
    assert "Markov order: 2 (2 hours)" in text["curves"]


def test_a_cohort_too_small_for_any_share_says_so():
    result, record = run_panel(model_panel("lag1", patients=2, steps=45))
    assert not record.curves().left_out.measured and len(result.plot().axes) == 2
    assert "too few steps to measure" in Page(record).text["verdict"] and "nan" not in result.summary()


def test_the_page_needs_no_other_file(page):
    assert not page.tags & {"script", "link", "img", "iframe"}
    assert len(page.ids) == len(set(page.ids))
    assert page.links
    assert {*page.links, *re.findall(r"url\(([^)]*)\)", page.html)} <= {f"#{each}" for each in page.ids}


def test_real_data_is_not_called_simulated():
    panel = model_panel("noise", steps=60)
    _, record = run_panel(panel, cohort=summary_of(panel, simulated=False), max_order=1, reach=0, splits=1)
    page = Page(record)
    assert "simulated" not in page.html.lower()
    assert "Only one was run" in page.text["firmness"]


def test_an_order_that_is_not_reached_gets_no_advice_to_export():
    _, record = run_model("too-long", reach=4)
    verdict = Page(record).text["verdict"]
    assert record.warnings[0] in verdict
    assert "Use over 4 steps" in verdict and "4 steps (4 hours) is enough" in verdict
    assert "export" not in verdict


def test_only_an_exact_order_is_called_the_markov_order(page):
    assert "memory was seen to end there" in page.text["verdict"]
    assert "Exact: yes. Searched up to lag 7. Adjustments: none." in page.text["curves"]
    short = Page(run_panel(model_panel("lag1", patients=300, steps=4))[1])
    assert "Searched up to lag 3" in short.text["curves"] and "not searched" in short.text["curves"]
    few = Page(run_panel(model_panel("lag1", steps=40))[1])
    assert "Exact: no" in few.text["curves"]
    assert "Markov order" not in few.html


def test_what_an_order_is_given_is_part_of_the_advice():
    _, record = run_panel(model_panel("own-baseline", patients=200, steps=20), given=["level"])
    assert (record.order, record.given, record.warnings) == (1, ("level",), ())
    text = Page(record).text
    assert "with each patient's own level." in text["verdict"]
    assert "conditional on each patient's own level." in text["methods"]


def test_holes_and_carried_variables_are_named():
    panel = model_panel("lag1", steps=60)
    variables = [
        VariableSummary(name="pulse", role="state", holes=7),
        VariableSummary(name="lactate", role="state", carry=True),
    ]
    text = Page(run_panel(panel, cohort=summary_of(panel, variables=variables))[1]).text
    assert "pulse (mean, unknown in 7 steps), lactate (mean, carried forward as context)." in text["cohort"]
    assert "last known lactate was carried forward" in text["methods"]


def test_the_plugin_method_has_no_noise_level():
    _, record = run_panel(model_panel("lag1", steps=60), method="plugin", max_order=2, reach=0, directions=1)
    page = Page(record)
    assert "has no noise level" in page.text["curves"]
    assert "computed as published, in 1 random direction," in page.text["methods"]


def test_empty_checks_are_explained(record):
    empty = Diagnostics(states=("x",), actions=(), context=())
    page = Page(record.model_copy(update={"diagnostics": empty}))
    assert "too few" in page.text["memory"]
    assert "too few" in page.text["forecast"]


def test_users_text_stays_text(awkward):
    page = Page(awkward)
    assert "img" not in page.tags
    for section in ("head", "verdict", "memory", "forecast", "cohort", "methods"):
        assert MARKUP in page.text[section]
    assert "sequential-0.05 p-value 2 0.000 0.400 – –" in page.text["methods"]


def test_a_large_cohort_shows_its_weakest_patients_and_counts_all(record):
    patients = [
        PatientSummary(id=f"id{n}x", steps=1000, usable_steps=1000 - n, gaps=0, dropped={"blank": 2})
        for n in range(900)
    ]
    patients.append(
        PatientSummary(id="idlex", steps=0, usable_steps=0, gaps=0, included=False, reason="empty")
    )
    warnings = [*(f"File {n} is odd." for n in range(20)), "Filled-in values fake memory."]
    cohort = record.cohort.model_copy(update={"patients": patients, "warnings": warnings})
    text = Page(record.model_copy(update={"cohort": cohort, "warnings": warnings})).text
    shown = re.findall(r"id(\w+)x", text["cohort"])
    assert (shown[:2], len(shown)) == (["le", "899"], MOST_PATIENTS)
    assert "blank dropped 1,800 900" in text["cohort"]
    assert "fake memory" in text["verdict"]
    assert all((text["verdict"] + text["cohort"]).count(warning) == 1 for warning in warnings)


def test_a_long_window_of_many_variables_keeps_its_strongest_links_in_view(record):
    names = tuple(f"state {n}" for n in range(1, 13))
    links = [
        Link(source=names[-n], lag=25 - n, target=names[0], kind="level", share=1 / n, noise=0.01)
        for n in range(1, 11)
    ]
    diagnostics = record.diagnostics.model_copy(update={"states": names, "links": links})
    (first,) = memory_maps(diagnostics)
    assert (first.sources, first.lags, first.hidden) == (list(names[4:]), list(range(17, 25)), 2)


def test_tables_always_show_the_first_the_chosen_and_the_last_k():
    for order, max_order in combinations_with_replacement(range(1, 49), 2):
        shown = shown_orders(max_order, order)
        assert {1, order, max_order} <= set(shown)
        assert len(shown) == max_order if max_order <= 8 else len(shown) <= 8


def test_numbers_are_written_for_readers():
    values = (0, 0.09996, 1234.5, -0.5, 3e-9)
    assert [phrases.figure(value) for value in values] == ["0", "0.100", "1,234", "−0.500", "3.0e−09"]
    assert [phrases.percent(share) for share in (0.0996, 0.012, -1e-5)] == ["10%", "1.2%", "0.0%"]
    assert [wording.duration("15min", 2), wording.duration("1d")] == ["30 minutes", "1 day"]


def test_a_browser_shows_it_in_a_narrow_frame_and_on_paper(awkward):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("Chromium is not on PATH")
    playwright = pytest.importorskip("playwright.sync_api")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=["--disable-background-networking"])
        tab = browser.new_page(viewport={"width": 640, "height": 800})
        events = []
        for event in ("request", "console", "dialog"):
            tab.on(event, lambda seen: events.append(seen))
        tab.set_content(render_report(awkward))
        assert tab.inner_text("h1") == "Use 2 steps (2 hours)"
        assert tab.locator("#verdict svg").first.bounding_box()["height"] > 180
        assert tab.evaluate("document.documentElement.scrollWidth") == 640
        tab.set_viewport_size({"width": 680, "height": 800})  # A4 within its margins
        tab.emulate_media(media="print")
        assert tab.evaluate("document.documentElement.scrollWidth") == 680
        assert not events
