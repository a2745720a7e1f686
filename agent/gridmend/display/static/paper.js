// What the report and the study share: drawings that are as wide as the page, so that their text keeps its size.
"use strict";

/** Calls `draw` with an element's width, now and whenever that changes. */
function atEachWidth(element, draw) {
  let drawn = element.clientWidth;
  draw(drawn);
  new ResizeObserver(() => {
    if (element.clientWidth && element.clientWidth !== drawn) requestAnimationFrame(() => draw((drawn = element.clientWidth)));
  }).observe(element);
}

/** A diagram with its zoom buttons. It takes the grid's own shape, up to the height `tallest`. */
function paperDiagram(container, grid, tallest, options = {}) {
  const [across, down] = grid.size;
  const size = (width) => [width, Math.max(240, Math.min(tallest, ((width - 52) * down) / (across || 1) + 52))];
  const frame = d3.select(container).classed("frame", true);
  const diagram = new Diagram(container, grid, { ...options, size: size(container.clientWidth) });
  atEachWidth(container, (width) => diagram.resize(size(width)));
  const buttons = [
    ["+", "Zoom in", () => diagram.zoomBy(1.6)],
    ["−", "Zoom out", () => diagram.zoomBy(1 / 1.6)],
    ["All", "Show all", () => diagram.fit()],
  ];
  const bar = frame.append("div").attr("class", "zoom screen");
  bar.append("span").text(matchMedia("(pointer: coarse)").matches ? "Two fingers pan and zoom." : "Drag to pan. Hold Ctrl and scroll to zoom.");
  bar.selectAll("button").data(buttons).join("button").text(([text]) => text).attr("aria-label", ([, label]) => label).on("click", (_, [, , act]) => act());
  return diagram;
}
