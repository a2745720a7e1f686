"""How smoothly the one-line diagram pans and zooms in Chromium: `python -m benchmarks.diagram [--frames 240]`.

Each frame moves the view, from the whole grid to 30 times that and back, with a fault's dead and faulted sections on
screen. The baseline is the 13-bus village, which runs at the browser's own frame rate.
"""

import argparse
import json
import shutil
import statistics
import time
from pathlib import Path

from playwright.sync_api import sync_playwright

from benchmarks.public_feeders import public_feeder
from gridmend import demo
from gridmend.display.drawing.diagram import geometry, picture
from gridmend.display.pages import SHARED_SCRIPTS, STATIC
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.grid.topology import clearing_devices

SET_UP = """(text) => {
    const [geometry, picture] = JSON.parse(text);
    const grid = new Grid(geometry);
    window.diagram = new Diagram(document.body, grid, { size: [1000, 560] });
    diagram.show(picture);
    window.fault = diagram.toScreen(grid.centre(picture.faulted[0]));
}"""
FLIGHT = """async (frames) => {
    const [x, y] = fault;
    const gaps = [];
    for (let frame = 0, last = await new Promise(requestAnimationFrame); frame < frames; frame++) {
        const zoom = 30 ** Math.sin((Math.PI * frame) / frames);
        const view = d3.zoomIdentity.translate(500 + 90 * Math.sin(frame / 9), 280).scale(zoom).translate(-x, -y);
        diagram.svg.call(diagram.zoom.transform, view);
        const now = await new Promise(requestAnimationFrame);
        gaps.push(now - last);
        last = now;
    }
    return gaps;
}"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=240)
    frames = parser.parse_args().frames
    cases = {
        "village": (Path(__file__).parent.parent / "configs/case.toml", "Line.n3_n4"),
        "demo": (demo.CASE, "Line.alder_6"),
        "1069-bus": (public_feeder("four_feeder_1069/study.toml"), "Line.d_241_159"),
        "ieee9500": (public_feeder("ieee9500/case.toml"), "Line.ln5741170-2"),
    }
    print(f"{'':10} {'layout, ms':>10} {'main thread, ms':>15} {'frame, ms':>10} {'to the baseline':>15}")
    baseline_ms = None
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for name, (case, fault) in cases.items():
            network = PowerFlow.load(case).network
            state = GridState.normal(network).after(Step(0, "fault", fault))
            for device in clearing_devices(network, state.supply, state.faulted_sections):
                state = state.after(Step(0, "trip", device))
            began = time.perf_counter()
            shapes = geometry(network)
            layout_ms = 1e3 * (time.perf_counter() - began)
            page = browser.new_page(viewport={"width": 1000, "height": 560})
            for sheet in ("drawing.css", "paper.css"):
                page.add_style_tag(path=STATIC / sheet)
            for script in SHARED_SCRIPTS:
                page.add_script_tag(path=STATIC / script)
            page.evaluate(SET_UP, json.dumps([shapes, picture(state)]))
            meter = page.context.new_cdp_session(page)
            meter.send("Performance.enable", {"timeDomain": "threadTicks"})
            frame_ms = statistics.mean(page.evaluate(FLIGHT, frames))
            metrics = {metric["name"]: metric["value"] for metric in meter.send("Performance.getMetrics")["metrics"]}
            page.close()
            baseline_ms, cpu_ms = baseline_ms or frame_ms, 1e3 * metrics["TaskDuration"] / frames
            print(f"{name:10} {layout_ms:10.0f} {cpu_ms:15.1f} {frame_ms:10.1f} {frame_ms / baseline_ms:15.2f}")


if __name__ == "__main__":
    main()
