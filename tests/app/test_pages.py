"""The report and the live page, in Chromium."""

import base64
import re

import pandas as pd
import pyarrow.compute as pc
import pytest
from playwright.sync_api import expect
from support import scripted_alarm, synthetic
from support.server import Server, batches

import roadfuse
from roadfuse.db import results
from roadfuse.db.store import Store
from roadfuse.report import field, measured
from roadfuse.report.data import ReportData

MARKUP = "</script><img src=x onerror=alert(1)><b>"
WAIT_MS = 90_000
RED_PIXELS = """canvas => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height - 40);
    let count = 0;
    for (let n = 0; n < data.length; n += 4) count += data[n] > 180 && data[n + 1] < 150 && data[n + 2] < 100;
    return count;
}"""
COLOUR_AT = """(canvas, [x, y]) => {
    const { left, top } = canvas.getBoundingClientRect();
    return [...canvas.getContext("2d").getImageData(x - left, y - top, 1, 1).data.slice(0, 3)];
}"""
# Notes where each text stands on a canvas, since it was last wiped.
RECORD_TEXTS = """
    const { fillText, scale } = CanvasRenderingContext2D.prototype;
    Object.assign(CanvasRenderingContext2D.prototype, {
        scale(...factors) { this.canvas.texts = {}; scale.apply(this, factors); },
        fillText(text, x, y) { this.canvas.texts[text] = { x, y }; fillText.call(this, text, x, y); },
    });
"""
PROBE_KMH = 87


class Diagram:
    """The space-time diagram as a reader meets it. A place is given in shares of its area, from the lower left."""

    def __init__(self, page):
        self.page, self.canvas, self.cursor = page, page.locator(".diagram canvas"), page.locator(".cursor")

    def pixel(self, across, up):
        self.canvas.scroll_into_view_if_needed()
        area = self.page.locator(".diagram .area").bounding_box()
        return area["x"] + across * area["width"], area["y"] + (1 - up) * area["height"]

    def colour(self, *place):
        return self.canvas.evaluate(COLOUR_AT, list(self.pixel(*place)))

    def tip(self, *place):
        self.page.mouse.move(*self.pixel(*place))
        return self.page.locator(".diagram .tip").inner_text()

    def drag(self, start, end):
        self.page.mouse.move(*self.pixel(*start))
        self.page.mouse.down()
        self.page.mouse.move(*self.pixel(*end), steps=2)
        self.page.mouse.up()

    def press(self, name):
        self.page.locator(".tools").get_by_role("button", name=name).click()

    def texts(self):
        return self.canvas.evaluate("canvas => canvas.texts")

    def times(self):
        """The first and the last on the axis."""
        labels = sorted(text for text in self.texts() if ":" in text[:3])
        return labels[0], labels[-1]

    def image(self):
        return self.canvas.evaluate("canvas => canvas.toDataURL()")


@pytest.fixture
def page(browser):
    page, problems = browser.new_page(viewport={"width": 1300, "height": 1300}), []
    page.set_default_timeout(WAIT_MS)
    expect.set_options(timeout=WAIT_MS)
    page.add_init_script(RECORD_TEXTS)
    page.on("pageerror", problems.append)
    page.on("dialog", problems.append)
    page.on(
        "request",
        lambda request: (
            request.url.startswith(("file:", "data:", "blob:", "http://127.0.0.1")) or problems.append(request)
        ),
    )
    yield page
    page.close()
    assert problems == []


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    case = synthetic.build(folder, minutes=60, od=True, name=MARKUP, state=scripted_alarm.STATE | {"forecast_s": 900})
    case.settings["routes"].append({"name": MARKUP, "links": ["m1", "m2"]})
    loops = case.feeds["loops"]
    case.feeds["loops"] = pd.concat([loops, loops[:1].assign(sensor_id=MARKUP)])
    case.settings["sources"].append({"name": "gps", "sensor": "gps", "path": "gps.csv"})
    fix = {"device_id": "car", "link_id": "m1", "offset_m": 200, "speed_kmh": PROBE_KMH}
    case.feeds["gps"] = pd.DataFrame([fix | {"time": case.start + pd.Timedelta(minutes=45.5)}])
    roadfuse.run(case.save().path, db=folder / "store.db", out=folder / "out", plugins=[scripted_alarm])
    return folder


@pytest.fixture
def diagram(page, folder):
    """Of the opened report: 60 minutes across, and 4 km up."""
    page.goto((folder / "out/report.html").as_uri())
    page.wait_for_selector("#traffic .drawn")
    return Diagram(page)


def test_every_section_draws_offline_and_text_stays_text(page, diagram):
    titles = {"Overview", "Traffic", "Travel times", "Forecasts", "Alarms", "Parameters", "Fundamental diagrams"}
    assert set(page.locator("h2").all_inner_texts()) >= titles | {"Detector health", "Notes", "Ledger"}
    for block in page.locator("[data-kind=plots]").all():
        block.evaluate("block => block.scrollIntoView()")
        expect(block.locator(".main-svg").first).to_be_visible()
    expect(page.locator("#fundamental-diagrams .legend")).to_contain_text("Capacity")
    page.locator("#travel-times select").select_option(MARKUP)
    expect(page.locator("#travel-times .legend")).to_contain_text("90 % band")
    page.get_by_label("Along").select_option(f"Route {MARKUP}")
    assert "km 1.95" in diagram.tip(0.99, 0.98)
    assert page.locator("h1").inner_text() == MARKUP and page.locator("main img, main b").count() == 0
    assert "L2" in page.locator("#alarms").inner_text()


def test_the_diagram_shows_the_queue_where_and_when_it_is(page, diagram, folder):
    assert {"07:00", "08:00", "2024-03-12", "Time (UTC+01:00)", "3.5", "100", "km/h"} <= set(diagram.texts())
    page.get_by_label("Measurements").uncheck()
    for minute, km, is_queue in [(30.5, 3.25, True), (30.5, 0.75, False), (10.5, 3.25, False), (50.5, 3.75, False)]:
        red, _, blue = diagram.colour(minute / 60, km / 4)
        assert (red > blue) == is_queue
    last_cell = pd.read_csv(folder / "out/state.csv").query("link_id == 'm4' and end_m == 1000")
    for choice, column in enumerate(["speed_kmh", "speed_sd_kmh", "flow_vph", "density_vpkm"]):
        page.locator("#traffic select").first.select_option(index=choice)
        for minute in (19, 20, 59):
            shown = re.fullmatch(rf"Estimate\n07:{minute}, km 3.95: (\d+) \S+", diagram.tip((minute + 0.5) / 60, 0.99))
            assert int(shown[1]) == pytest.approx(
                last_cell[column].iloc[minute], abs=0.5 + last_cell[column].max() / 200
            )


def test_a_click_in_the_diagram_moves_the_map_and_the_cursor(page, diagram):
    road_map = page.locator(".map canvas")
    page.get_by_label("Time", exact=True).fill("5")
    assert page.locator("output").inner_text() == "2024-03-12 07:05" and road_map.evaluate(RED_PIXELS) == 0
    x, y = diagram.pixel(30.5 / 60, 0.75)
    page.mouse.click(x, y)
    assert page.locator("output").inner_text() == "2024-03-12 07:30" and road_map.evaluate(RED_PIXELS) > 1000
    assert diagram.cursor.bounding_box()["x"] == pytest.approx(x, abs=1)


def test_marks_have_tips_and_the_legend_switches_them(page, diagram):
    alarm, detector, probe = (10 / 60, 1.5 / 4), (0.5 / 60, 3.5 / 4), (45.5 / 60, 0.2 / 4)
    assert diagram.tip(*alarm) == "Alarms\n07:10, km 1.50: detector fault" and diagram.colour(*alarm) == [0, 0, 0]
    assert diagram.tip(*detector).startswith("Detectors\n07:00, km 3.50: ")
    assert diagram.tip(*probe) == f"Probes\n07:45, km 0.20: {PROBE_KMH} km/h"
    field_pixels = (
        """canvas => canvas.getContext("2d").getImageData(0, 40, canvas.width, 400).data.reduce((a, b) => a + b)"""
    )
    sums = [diagram.canvas.evaluate(field_pixels)]
    for name in ("Trips", "Detectors", "Probes", "Alarms", "Alarms"):
        diagram.canvas.click(position=diagram.texts()[name])
        sums.append(diagram.canvas.evaluate(field_pixels))
    assert len(set(sums)) == 5 and sums[-1] == sums[-3]
    assert diagram.tip(*detector).startswith("Estimate")
    page.get_by_label("Measurements").uncheck()
    assert {"Trips", "Detectors", "Probes", "Alarms"} & set(diagram.texts()) == {"Alarms"}


def test_the_diagram_zooms_pans_and_resets(page, diagram):
    whole, queue = diagram.image(), ((24.5 / 60, 0.75), (35.5 / 60, 1))
    page.get_by_label("Time", exact=True).fill("5")
    diagram.drag(*queue)
    assert diagram.times() == ("07:25", "07:35") and "07:26, km 3.2" in diagram.tip(2 / 11, 0.25)
    assert diagram.cursor.is_hidden() and page.locator("output").inner_text() == "2024-03-12 07:05"
    diagram.drag((5 / 11, -0.03), (0, -0.03))  # the time axis
    assert diagram.times() == ("07:30", "07:40")
    diagram.press("Pan")
    diagram.drag((0, 0.75), (10 / 11, 1.25))
    assert "07:21, km 2.7" in diagram.tip(2 / 11, 0.25)
    diagram.press("Reset")
    assert diagram.image() == whole and diagram.cursor.is_visible()
    diagram.press("Zoom")
    diagram.drag(*queue)
    assert diagram.image() != whole
    page.mouse.dblclick(*diagram.pixel(0.5, 0.5))
    assert diagram.image() == whole


def test_the_diagram_fits_a_narrow_screen_and_is_saved_as_shown(page, diagram):
    page.set_viewport_size({"width": 360, "height": 700})
    page.wait_for_function("() => document.querySelector('.diagram canvas').width < 360")
    assert diagram.times() == ("07:00", "08:00") and diagram.tip(10 / 60, 1.5 / 4).startswith("Alarms")
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    with page.expect_download() as download:
        diagram.press("Save image")
    assert download.value.path().read_bytes() == base64.b64decode(diagram.image().split(",")[1])


def test_plotly_waits_for_its_first_chart_and_printing_fits_all_on_the_paper(page, diagram):
    page.evaluate("new Promise((resume) => requestAnimationFrame(() => setTimeout(resume, 100)))")
    assert page.evaluate("typeof Plotly") == "undefined" and page.locator(".drawn").count() == 1
    # Listeners run in turn, so this one sees what goes to the printer.
    page.evaluate("""addEventListener("beforeprint", () => {
        window.printed = document.querySelectorAll(".drawn .main-svg[viewBox]:first-child").length;
    })""")
    page.pdf()
    assert page.evaluate("printed") == page.locator("[data-kind=plots]").count() > 3
    assert page.locator(".main-svg[viewBox]").count() == 0


def test_measurements_are_sampled_and_paired_however_the_store_cuts_them(folder, monkeypatch):
    monkeypatch.setattr(measured, "MOST_POINTS", 10)
    with Store(folder / "store.db") as store:
        data = ReportData(store, roadfuse.list_runs(db=folder / "store.db").run_id[0])
        readings = results.joined(data.parts("readings")).sort_by("time")

    def pairs_from(parts):
        data.shared.clear()
        monkeypatch.setattr(data, "parts", lambda name: parts)
        return measured.measured_of(data).pairs

    by_time = [readings.filter(pc.field("time") == time) for time in readings["time"].unique()]
    pairs = pairs_from(by_time)
    assert len(pairs) == 20 and pairs.equals(pairs_from([readings]))
    loops = pd.read_csv(folder / "loops.csv")
    assert set(zip(pairs.sensor_id, pairs.flow, strict=True)) <= set(
        zip(loops.sensor_id, 60 * loops["count"], strict=True)
    )


def test_thinning_keeps_means_and_totals(folder, monkeypatch):
    with Store(folder / "store.db") as store:
        run_id = roadfuse.list_runs(db=folder / "store.db").run_id[0]
        full = field.field_of(ReportData(store, run_id))
        monkeypatch.setattr(field, "MOST_VALUES", 20 * len(full.link))
        thin = field.field_of(ReportData(store, run_id))
    assert thin.values["speed_kmh"] == pytest.approx(full.values["speed_kmh"].reshape(20, 3, -1).mean(axis=1))
    assert thin.vehicle_km == full.vehicle_km == pytest.approx(2 * 3000 + 2 * 2400 + 0.4 * 600, rel=0.1)


@pytest.mark.parametrize("settings", [{"od": True, "state": None}, {"sources": [], "routes": [], "sensors": None}])
def test_sections_with_no_data_are_left_out(page, tmp_path, settings):
    case = synthetic.build(tmp_path, minutes=6, **settings)
    span = {"start": case.start.to_pydatetime(), "end": case.end.to_pydatetime()}
    roadfuse.run(case.path, db=tmp_path / "store.db", out=tmp_path / "out", overrides=span)
    page.goto((tmp_path / "out/report.html").as_uri())
    page.locator(".block:has(script)").first.evaluate("block => block.scrollIntoView()")
    page.wait_for_selector(".drawn")
    titles = set(page.locator("h2").all_inner_texts())
    assert ("Traffic" in titles) == ("od" not in settings)
    assert not titles & {"Travel times", "Forecasts", "Alarms", "Fundamental diagrams"}


def test_the_live_page_asks_for_its_token_follows_the_clock_and_keeps_its_zoom(page, tmp_path):
    case = synthetic.build(tmp_path, minutes=20, state=scripted_alarm.STATE)
    environment = scripted_alarm.installed(tmp_path) | {"ROADFUSE_READ_TOKEN": "read", "ROADFUSE_WRITE_TOKEN": "write"}
    sent = batches(case)
    with Server(case, tmp_path / "store.db", **environment) as server:
        server.http.headers["Authorization"] = "Bearer write"
        page.goto(server.url)
        page.get_by_label("Token for reading").fill("read")
        page.get_by_role("button", name="Open").click()
        expect(page.locator("#clock")).to_have_text("Waiting for the first rows")

        def send(part, shown):
            for batch in part:
                server.post(*batch).raise_for_status()
            expect(page.locator("output")).to_have_text(f"2024-03-12 {shown}")

        send(sent[:10], "07:03")
        diagram = Diagram(page)
        diagram.drag((0.24, 0.5), (0.76, 0.5))
        assert diagram.times() == ("07:01:00", "07:03:00")
        send(sent[10:], "07:18")
        assert diagram.times() == ("07:01:00", "07:03:00")
        diagram.press("Reset")
        assert diagram.tip(0.99, 0.99).startswith("Estimate\n07:18")
        expect(page.locator("#travel-times .legend")).to_contain_text("Instantaneous")
        expect(page.locator("#alarms")).to_contain_text("L2")
        server.kill()
        expect(page.locator("#trouble")).to_contain_text("does not answer")
