// Curves against time or against step number. Each curve is named at its end, so that colour is never the only key.
"use strict";

const ROUND_SECONDS = [1, 2, 5, 10, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 14400, 28800, 86400];

/** Switching takes seconds and cold load takes hours. A logarithmic axis shows both. */
function timeAxis([from, to], width, { logarithmic, label }) {
  const TICK_PX = 62;
  if (logarithmic) {
    const since = d3.scaleSymlog([0, to - from], [0, width]).constant(20);
    const pixels = d3.range(101).map((percent) => (width * percent) / 100);
    const scale = d3.scaleLinear(pixels.map((x) => from + since.invert(x)), pixels); // the same scale, begun at `from`
    const apart = (ticks, tick) => (scale(tick) - scale(ticks.at(-1)) > TICK_PX ? [...ticks, tick] : ticks);
    const round = ROUND_SECONDS.map((step) => Math.round((from + step) / step) * step);
    return { scale, label, ticks: round.filter((tick) => tick <= to).reduce(apart, [from]) };
  }
  const least = ((to - from) * TICK_PX) / width;
  const step = ROUND_SECONDS.find((seconds) => seconds >= least) ?? 86400 * Math.ceil(least / 86400);
  return { scale: d3.scaleLinear([from, to], [0, width]), label, ticks: d3.range(Math.ceil(from / step) * step, to + 1e-9, step) };
}

function stepAxis([from, to], width) {
  const scale = d3.scaleLinear([from - 0.5, to + 0.5], [0, width]);
  return { scale, label: String, ticks: scale.ticks(Math.min(width / 34, to - from + 1)).filter(Number.isInteger) };
}

/** Each value holds until the next point. */
const held = (points) => points.flatMap((point, index) => (index ? [[point[0], ...points[index - 1].slice(1)], point] : [point]));

let hatches = 0;

/**
 * `curves` are `{label, colour, points, style}`, and a point is `[x, y]`, or `[x, y, base]` for a band.
 * A style is "line", "dashed", "area", "hatched", "dots" or "rings". `limits` are `{value, label}`.
 * It gives a function that puts the cursor at an x, or hides it for null.
 */
function drawChart(container, { size: [width, height], domain, axis, curves, limits = [], include = [], tick = format.number, title, right = 58 }) {
  const margin = { top: 8, right, bottom: 22, left: 48 };
  const [across, down] = [width - margin.left - margin.right, height - margin.top - margin.bottom];
  const svg = d3.select(container).selectAll("svg").data([0]).join("svg").attr("class", "chart").attr("role", "img");
  svg.attr("viewBox", [0, 0, width, height]).attr("aria-label", title).selectChildren().remove();
  if (across < 40 || down < 20) return () => {};
  const plot = svg.append("g").attr("transform", `translate(${margin.left},${margin.top})`);
  curves = curves.map((curve) => ({ style: "line", ...curve, points: curve.points.filter(([, y]) => y != null) })).filter(({ points }) => points.length);
  const values = [...curves.flatMap(({ points }) => points.map(([, y]) => y)), ...limits.map(({ value }) => value), ...include];
  const [low = 0, high = 1] = d3.extent(values);
  const slack = (high - low) * 0.04 || Math.abs(high) * 0.01 || 1;
  const count = Math.max(2, down / 38);
  const y = d3.scaleLinear([low === 0 ? 0 : low - slack, high + slack], [down, 0]).nice(count);
  const { scale: x, ticks, label } = axis(domain, across);
  plot.append("g").attr("class", "axis rules").call(d3.axisLeft(y).ticks(count).tickFormat(tick).tickSize(-across).tickPadding(6));
  plot.append("g").attr("class", "axis").attr("transform", `translate(0,${down})`).call(d3.axisBottom(x).tickValues(ticks).tickFormat(label).tickSize(4).tickSizeOuter(0));

  const line = d3.line(([at]) => x(at), ([, value]) => y(value));
  const band = d3.area(([at]) => x(at), ([, , base]) => y(base ?? y.domain()[0]), ([, value]) => y(value));
  for (const { value } of limits) plot.append("path").attr("class", "limit").attr("d", `M0,${y(value)}H${across}`);
  for (const { colour, points, style } of curves) {
    const group = plot.append("g").attr("class", `curve ${style}`).style("color", colour);
    if (style === "hatched") {
      const pattern = group.append("pattern").attr("id", `hatch-${++hatches}`).attr("patternUnits", "userSpaceOnUse");
      pattern.attr("width", 5).attr("height", 5).attr("patternTransform", "rotate(45)").append("path").attr("d", "M1,0v5");
      group.append("path").attr("d", band(points)).attr("fill", `url(#hatch-${hatches})`);
    }
    if (style === "area") group.append("path").attr("class", "fill").attr("d", band(points));
    group.append("path").attr("class", "stroke").attr("d", line(points));
    if (style === "dots" || style === "rings")
      group.selectAll("circle").data(points).join("circle").attr("cx", ([at]) => x(at)).attr("cy", ([, value]) => y(value))
        .attr("r", Math.min(1, across / points.length / 9) * (style === "rings" ? 4.2 : 2.4));
  }
  const names = [
    ...curves.filter(({ label }) => label).map(({ label, colour, points }) => ({ label, colour, x: x(points.at(-1)[0]), y: y(points.at(-1)[1]) })),
    ...limits.map(({ label, value }) => ({ label, colour: "var(--muted)", x: across, y: y(value) })),
  ];
  const probe = plot.append("text").attr("class", "name").text("Ag");
  const lineHeight = Math.max(12, probe.node().getBBox().height); // fonts differ in height
  probe.remove();
  plot.selectAll(null).data(spread(names, down - 3, lineHeight)).join("text").attr("class", "name").attr("x", (name) => (name.x < 0.9 * across ? name.x : across) + 6).attr("y", (name) => name.y)
    .style("fill", (name) => name.colour).text((name) => name.label);
  const cursor = plot.append("path").attr("class", "cursor");
  return (at) => cursor.attr("d", at == null || at < domain[0] ? null : `M${x(at)},0V${down}`);
}

/** Moves names apart until each has a line of its own. */
function spread(names, height, gap) {
  const sorted = d3.sort(names, (name) => name.y).slice(0, Math.floor(height / gap) + 1);
  sorted.forEach((name, index) => (name.y = Math.max(name.y, index ? sorted[index - 1].y + gap : 0)));
  sorted.reduceRight((floor, name) => (name.y = Math.min(name.y, floor)) - gap, height);
  return sorted;
}
