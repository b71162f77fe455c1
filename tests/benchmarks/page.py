"""How long a report takes to open in the Chromium on PATH: `python tests/benchmarks/page.py report.html`."""

import shutil
import statistics
import sys
from pathlib import Path

from playwright.sync_api import sync_playwright

LOADS = 5
SCREEN = {"width": 1920, "height": 1080}
SETTLE_MS = 1000  # for the browser's own start to be over
# The clock stops when the diagram is drawn, the slider has been moved, and the frame that shows both is out.
WATCH = """
window.opened = new Promise((resolve) => {
    const frame = () => new Promise((resume) => requestAnimationFrame(() => setTimeout(resume)));
    new MutationObserver(async (_, observer) => {
        if (!document.querySelector("#traffic .drawn")) return;
        observer.disconnect();
        await frame();
        const slider = document.querySelector("#traffic input[type=range]");
        slider.value = 0;
        slider.dispatchEvent(new Event("input"));
        await frame();
        resolve(performance.now() / 1000);
    }).observe(document, { subtree: true, attributeFilter: ["class"] });
});
"""


def opening_s(path_of_report) -> float:
    """From navigation until the space-time diagram is drawn and the page has answered its slider.

    The median of `LOADS` loads, each in a new browser.
    """
    with sync_playwright() as playwright:
        return statistics.median(_load_s(playwright, Path(path_of_report).resolve()) for _ in range(LOADS))


def _load_s(playwright, path):
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        raise FileNotFoundError("no Chromium on PATH")
    with playwright.chromium.launch(executable_path=program) as browser:
        page = browser.new_page(viewport=SCREEN)
        page.add_init_script(WATCH)
        page.wait_for_timeout(SETTLE_MS)
        page.goto(path.as_uri(), wait_until="commit")
        page.wait_for_function("window.opened")  # gives up on a report that never draws
        return page.evaluate("opened")


if __name__ == "__main__":
    print(f"{opening_s(sys.argv[1]):.2f} s")
