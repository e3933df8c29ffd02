"""report.html in a browser: on a phone, on a desk and on paper."""

import re
import shutil

import pytest
from report_runs import run_panel

from orderlib.panel.build import build_panel
from orderlib.report.page import render_report
from orderlib.simulate.models import simulate

PHONE, PAPER, DESK = 390, 680, 1440
UNFOLD = "document.querySelectorAll('details').forEach(part => part.open = true)"
SCROLLING = """[...document.querySelectorAll('html, .scroll, .wide, .maps > div')]
    .filter(box => box.scrollWidth > box.clientWidth + 1).map(box => box.outerHTML.slice(0, 60))"""
BROKEN_NAMES = """[...document.querySelectorAll('th bdi')].filter(name => {
    const text = document.createRange();
    text.selectNodeContents(name);
    return text.getClientRects().length > 1;
}).map(name => name.textContent)"""


@pytest.fixture(scope="module")
def html():
    drawn = simulate("model1-p3")
    names = ["mean_pressure", "breathing_rate", "heart_rate"]
    panel = build_panel(drawn.states, drawn.actions, state_names=names, action_names=["noradrenaline"])
    return render_report(run_panel(panel, max_order=6)[1])


@pytest.fixture
def tab(html):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("Chromium is not on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=["--disable-background-networking"])
        page = browser.new_page()
        page.set_content(html)
        yield page


def test_the_advised_column_and_omega_are_in_sight_and_names_are_whole(tab):
    tab.evaluate(UNFOLD)
    for width, media in ((PHONE, "screen"), (PAPER, "print"), (DESK, "screen")):
        tab.set_viewport_size({"width": width, "height": 800})
        tab.emulate_media(media=media)
        assert tab.evaluate(SCROLLING) == tab.evaluate(BROKEN_NAMES) == []
        omega = tab.locator("#verdict svg").last.bounding_box()
        assert omega["width"] > 300
        for box in (omega, tab.locator("#forecast th.chosen").bounding_box()):
            assert box["x"] >= 0 and box["x"] + box["width"] <= width


def test_what_few_readers_need_is_folded_away(tab):
    shown = tab.inner_text("main")
    assert "max_order" not in tab.inner_text(".settings") and "splits" in tab.inner_text(".settings")
    assert "data digest" not in shown and "null" not in shown
    tab.click("text=Versions and data")
    assert "data digest" in tab.inner_text("main")


def test_no_last_page_is_printed_for_the_footer_alone(tab):
    tab.add_style_tag(content="section:not(#verdict), #verdict > * { display: none }")
    for height, pages in ((975, 1), (1100, 2)):  # A4 holds 1,001 px within its margins.
        tab.add_style_tag(content=f"#verdict {{ height: {height}px }}")
        assert len(re.findall(rb"/Type\s*/Page\b", tab.pdf(format="A4"))) == pages
