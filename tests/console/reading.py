"""Reading a page as a person would: from what is drawn, and not from the data behind it."""

_PLOTTED = """(chart, selector) => {
    const ticks = [...chart.querySelectorAll(".rules .tick")].map((tick) => [
        tick.transform.baseVal[0].matrix.f - 0.5, parseFloat(tick.textContent.replace(",", "").replace("−", "-")),
    ]);
    const [[low_y, low], [high_y, high]] = [ticks[0], ticks.at(-1)];
    const values = (path) => path.getAttribute("d").replace("Z", "").split(/[ML]/).slice(1)
        .map((point) => low + ((point.split(",")[1] - low_y) * (high - low)) / (high_y - low_y));
    return [...chart.querySelectorAll(`${selector} .stroke`)].map(values);
}"""


def plotted(chart, style=".curve"):
    """The values of each curve, read off the chart's own axis."""
    return chart.evaluate(_PLOTTED, style)


def table(page, selector):
    """The text of each cell, with a bar between its lines."""
    return page.locator(f"{selector} tbody tr").evaluate_all(
        r"(rows) => rows.map((row) => [...row.cells].map((cell) => cell.innerText.trim().replaceAll('\n', '|')))"
    )


def smallest_text_px(page):
    """On the screen, of any label of a diagram or a chart."""
    return page.evaluate(
        """() => Math.min(...[...document.querySelectorAll(".diagram text, .chart text")]
            .map((text) => parseFloat(getComputedStyle(text).fontSize) * text.getScreenCTM().a))"""
    )


def swipe_up(page, drawing):
    """With one finger, from the middle of a drawing."""
    drawing.scroll_into_view_if_needed()
    box, touch = drawing.bounding_box(), page.context.new_cdp_session(page)
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    for kind, points in (("touchStart", [y]), *(("touchMove", [y - 20 * n]) for n in range(1, 6)), ("touchEnd", [])):
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [{"x": x, "y": at} for at in points]})


def overlapping_labels(page):
    return page.evaluate(
        """() => [...document.querySelectorAll(".diagram, .chart")].flatMap((drawing) => {
            const parts = drawing.querySelectorAll(".label rect, .symbol:not(.place), .chart text");
            const boxes = [...parts].map((part) => [part.parentNode.textContent, part.getBoundingClientRect()]);
            const meet = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 2
                && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 2;
            return boxes.filter(([, a], index) => boxes.slice(0, index).some(([, b]) => meet(a, b))).map(([n]) => n);
        })"""
    )
