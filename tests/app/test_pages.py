"""The report and the live page, in Chromium."""

import pandas as pd
import pytest
from playwright.sync_api import expect
from support import scripted_alarm, synthetic
from support.server import Server, batches

import roadfuse
from roadfuse.db.store import Store
from roadfuse.report import field
from roadfuse.report.data import ReportData

MARKUP = "</script><img src=x onerror=alert(1)><b>"
WAIT_MS = 90_000
RED_PIXELS = """canvas => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height - 40);
    let count = 0;
    for (let n = 0; n < data.length; n += 4) count += data[n] > 180 && data[n + 1] < 150 && data[n + 2] < 100;
    return count;
}"""


@pytest.fixture
def page(browser):
    page, problems = browser.new_page(viewport={"width": 1300, "height": 1300}), []
    page.set_default_timeout(WAIT_MS)
    expect.set_options(timeout=WAIT_MS)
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
    roadfuse.run(case.save().path, db=folder / "store.db", out=folder / "out", plugins=[scripted_alarm])
    return folder


def test_every_section_draws_offline_and_text_stays_text(page, folder):
    page.goto((folder / "out/report.html").as_uri())
    titles = {"Overview", "Traffic", "Travel times", "Forecasts", "Alarms", "Parameters", "Fundamental diagrams"}
    assert set(page.locator("h2").all_inner_texts()) >= titles | {"Detector health", "Notes", "Ledger"}
    for block in page.locator(".block:has(script)").all():
        block.scroll_into_view_if_needed()
        expect(block.locator(".main-svg").first).to_be_visible()
    expect(page.locator("#fundamental-diagrams .legend")).to_contain_text("Capacity")
    page.locator("#travel-times select").select_option(MARKUP)
    expect(page.locator("#travel-times .legend")).to_contain_text("90 % band")
    assert page.locator("h1").inner_text() == MARKUP and page.locator("main img, main b").count() == 0
    assert "L2" in page.locator("#alarms").inner_text()


def test_the_map_and_the_diagram_show_the_queue_where_and_when_it_is(page, folder):
    page.goto((folder / "out/report.html").as_uri())
    page.wait_for_selector("#traffic .drawn")
    slider, canvas, diagram = page.get_by_label("Time", exact=True), page.locator("canvas"), page.locator(".diagram")
    slider.fill("5")
    assert page.locator("output").inner_text() == "2024-03-12 07:05" and canvas.evaluate(RED_PIXELS) == 0
    area = diagram.locator(".nsewdrag").bounding_box()
    page.mouse.click(area["x"] + area["width"] * 30.5 / 60, area["y"] + area["height"] / 4, delay=100)
    expect(page.locator("output")).to_have_text("2024-03-12 07:30")
    assert canvas.evaluate(RED_PIXELS) > 1000
    heat = diagram.evaluate("plot => plot.data[0].z")
    state = pd.read_csv(folder / "out/state.csv").query("link_id == 'm4' and end_m == 1000")
    assert heat[-1] == pytest.approx(state.speed_kmh.tolist(), abs=0.3)
    assert {"Detectors", "Timed trips"} <= set(diagram.evaluate("plot => plot.data.map(trace => trace.name)"))
    page.locator("#traffic select").first.select_option(index=1)
    page.wait_for_function("() => document.querySelector('.diagram').data[0].z.flat().every(sd => sd < 45)")


def test_the_map_is_painted_before_plotly_starts_and_printing_draws_all(page, folder):
    page.add_init_script("""
        const { stroke } = CanvasRenderingContext2D.prototype;
        CanvasRenderingContext2D.prototype.stroke = function () {
            requestAnimationFrame(() => (window.plotlyAtFirstFrame ??= typeof Plotly));
            stroke.call(this);
        };
    """)
    page.goto((folder / "out/report.html").as_uri())
    page.wait_for_selector("#traffic .drawn")
    assert page.evaluate("plotlyAtFirstFrame") == "undefined"
    assert page.locator("#fundamental-diagrams .drawn").count() == 0
    page.pdf()
    assert page.locator(".drawn").count() == page.locator(".block:has(script)").count()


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
    page.wait_for_selector(".drawn")
    titles = set(page.locator("h2").all_inner_texts())
    assert ("Traffic" in titles) == ("od" not in settings)
    assert not titles & {"Travel times", "Forecasts", "Alarms", "Fundamental diagrams"}


def test_the_live_page_asks_for_its_token_and_follows_the_clock(page, tmp_path):
    case = synthetic.build(tmp_path, minutes=20, state=scripted_alarm.STATE)
    environment = scripted_alarm.installed(tmp_path) | {"ROADFUSE_READ_TOKEN": "read", "ROADFUSE_WRITE_TOKEN": "write"}
    sent = batches(case)
    with Server(case, tmp_path / "store.db", **environment) as server:
        server.http.headers["Authorization"] = "Bearer write"
        page.goto(server.url)
        page.get_by_label("Token for reading").fill("read")
        page.get_by_role("button", name="Open").click()
        expect(page.locator("#clock")).to_have_text("Waiting for the first rows")
        for part, shown in ((sent[:10], "07:03"), (sent[10:], "07:18")):
            for batch in part:
                server.post(*batch).raise_for_status()
            expect(page.locator("output")).to_have_text(f"2024-03-12 {shown}")
        expect(page.locator("#travel-times .legend")).to_contain_text("Instantaneous")
        expect(page.locator("#alarms")).to_contain_text("L2")
        server.kill()
        expect(page.locator("#trouble")).to_contain_text("does not answer")
