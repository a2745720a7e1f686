// Draws the report's diagrams and charts, and steps through the switching order. Its tables and text are in the page already.
"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const grid = new Grid(data.grid);
const { feeders } = grid;
const CHART_HEIGHT = 180;
const DAY_S = 86400;

const charts = []; // each has `moveCursor`, and `placeOf(line)` for where a line of the order lies on its axis
let current = null; // the line that the reader is at

function drawDiagrams() {
  const isTall = grid.size[1] > 1.1 * grid.size[0];
  d3.selectAll(".diagrams").classed("pair", isTall);
  document.querySelectorAll(".stage").forEach((stage, index) => {
    const { picture, notes } = data.diagrams[index];
    paperDiagram(stage, grid, isTall ? 660 : 500).show(picture, { notes });
  });
  document.querySelectorAll(".close-up").forEach((figure, event) => drawCloseUp(figure, data.diagrams[2 * event + 1]));
  const supplying = feeders.names.filter((name) => [grid.normal, ...data.diagrams.map(({ picture }) => picture)].some(({ fed }) => fed.includes(name)));
  const entries = supplying.slice(0, 12).map((name) => ["line", feeders.label(name), feeders.colour(name)]);
  drawLegend("#legend", [...entries, ...STATE_LEGEND]);
}

/** Only where the switching is crowded into a small part of a large grid. */
function drawCloseUp(figure, { picture, notes }) {
  const places = [...notes.flatMap(({ device }) => grid.find(device) ?? []).map(({ at }) => at), ...picture.faulted.map((section) => grid.centre(section))];
  const spans = [0, 1].map((axis) => d3.max(places, (at) => at[axis]) - d3.min(places, (at) => at[axis]));
  if (grid.lines.length < 500 || notes.length < 3 || spans[0] > 0.5 * d3.max(grid.size) || spans[1] > 0.5 * grid.size[1]) return;
  figure.hidden = false;
  const diagram = paperDiagram(figure.querySelector("div"), grid, 440);
  diagram.show(picture, { notes });
  diagram.fit(places, 4.5);
}

/** A chart with nothing to show stays hidden. */
function addChart(container, placeOf, options) {
  if (!options.curves.some(({ points }) => points.some(([, y]) => y != null))) return;
  const element = d3.select(container).node();
  const chart = { placeOf };
  element.closest("figure").hidden = false;
  charts.push(chart);
  atEachWidth(element, (width) => {
    chart.moveCursor = drawChart(element, { ...options, size: [width, CHART_HEIGHT] });
    chart.moveCursor(current && placeOf(current));
  });
}

const onTheAxis = ({ at_s }) => at_s + data.clock.offset_s;
const switchedAt = new Set(data.lines.map(({ at_s }) => at_s));

function axisTime(seconds) {
  if (!data.clock.is_time_of_day) return format.clock(seconds).replace(/^0/, "");
  return seconds < DAY_S || seconds % DAY_S ? format.clock(seconds % DAY_S) : `day ${seconds / DAY_S + 1}`;
}

/** A jump where something was switched, and a slope where only time passed. */
function curveOf(moments, value) {
  const points = moments.map((moment) => [onTheAxis(moment), ...[value(moment)].flat()]);
  const jumps = (index) => index && (switchedAt.has(moments[index].at_s) || moments[index].at_s - moments[index - 1].at_s < 8);
  return points.flatMap((point, index) => (jumps(index) ? held([points[index - 1], point]).slice(1) : [point]));
}

function drawTimeCharts() {
  const { moments, logarithmic } = data;
  const axis = (domain, width) => timeAxis(domain, width, { logarithmic, label: axisTime });
  const overTime = (container, title, curves) => addChart(container, onTheAxis, { domain: d3.extent(moments, onTheAxis), include: [0], axis, title, curves });
  d3.select("#scale-note").attr("hidden", logarithmic ? null : true);
  const out = held(moments.map((moment) => [onTheAxis(moment), moment.out_kw]));
  overTime("#out", "Load without supply", [{ label: format.number(moments.at(-1).out_kw), colour: "var(--supply)", style: "area", points: out }]);

  const measured = moments.filter((moment) => moment.feeder_kw);
  const flows = feeders.names
    .filter((name) => measured.some((moment) => name in moment.feeder_kw))
    .map((name) => {
      const unread = name.startsWith("Generator.") ? 0 : null; // one that is not started has no reading
      return { label: feeders.code(name), colour: feeders.colour(name), points: curveOf(measured, (moment) => moment.feeder_kw[name] ?? unread) };
    });
  overTime("#flows", "Flow into each feeder", flows.filter(({ points }) => points.some(([, kw]) => kw)));

  const carriers = d3.sort(new Set(moments.flatMap((moment) => Object.keys(moment.picked_up_kw))), (name) => feeders.names.indexOf(name));
  const figures = d3.select("#pickups").selectAll("figure").data(carriers).join("figure").attr("data-feeder", (name) => name);
  figures.each(function (name) {
    const [normal, cold] = ["picked_up_kw", "cold_kw"].map((key) => (moment) => moment[key][name] ?? 0);
    const caption = d3.select(this).append("figcaption");
    caption.append("b").text(`Picked up by ${feeders.label(name)}`);
    caption.append("span").text(`, kW · cold load up to ${format.number(d3.max(moments, cold))}`);
    const colour = feeders.colour(name);
    overTime(d3.select(this).append("div").node(), caption.text(), [
      { colour, style: "hatched", points: curveOf(moments, (moment) => [normal(moment) + cold(moment), normal(moment)]) },
      { colour, style: "area", label: format.number(normal(moments.at(-1))), points: curveOf(moments, normal) },
    ]);
  });
}

function drawStepChart(container, title, figure, limit, tick) {
  const commands = data.lines.filter(({ number }) => number);
  const points = (kind) => commands.map((line) => [line.number, line[kind]?.[figure]]);
  addChart(container, ({ number }) => number, {
    title,
    tick,
    right: 70,
    axis: stepAxis,
    domain: [1, commands.length],
    limits: [{ value: limit, label: "limit" }],
    curves: [
      { label: "planned", colour: "var(--soft)", style: "rings", points: points("planned") },
      { label: "measured", colour: "var(--feeder-0)", style: "dots", points: points("measured") },
    ],
  });
}

function pictureAfter(index) {
  const changed = (picture, { change }) => ({ ...picture, ...change, fed: Object.assign([...picture.fed], change.fed) });
  return data.lines.slice(0, index + 1).reduce(changed, grid.normal);
}

function lineInWords({ number, time, text, restored, out, planned, measured }) {
  const { v_min_pu, max_loading } = measured ?? planned ?? {};
  return [
    `${number ? `Step ${number}, ` : ""}${time}: ${text}.`,
    `${format.load(...restored)} restored, and ${format.load(...out)} out.`,
    v_min_pu != null && `Lowest voltage ${format.pu(v_min_pu)} pu.`,
    max_loading != null && `Highest loading ${format.percent(max_loading)}.`,
  ].filter(Boolean).join(" ");
}

/** The slider, its buttons and the rows of the order all move the diagram and the cursor of each chart. */
function setUpStepper() {
  const diagram = paperDiagram(document.getElementById("following"), grid, Math.max(240, Math.min(420, innerHeight - 440)));
  const [slider, rows] = [document.getElementById("place"), d3.selectAll("#order tbody tr").data(d3.range(data.lines.length))];
  function goTo(wanted) {
    const index = Math.max(0, Math.min(data.lines.length - 1, wanted));
    current = data.lines[index];
    slider.value = index;
    slider.ariaValueText = current.text;
    d3.select("#now").text(lineInWords(current));
    rows.attr("aria-current", (row) => row === index);
    const target = grid.find(current.device);
    diagram.show(pictureAfter(index), { notes: [{ device: current.device, text: `${current.number ?? ""} ${current.action}`.trim(), pill: "step" }] });
    diagram.select(target);
    if (target) diagram.keepInView(target.at);
    for (const chart of charts) chart.moveCursor(chart.placeOf(current));
  }
  slider.addEventListener("input", () => goTo(slider.valueAsNumber));
  d3.select("#back").on("click", () => goTo(slider.valueAsNumber - 1));
  d3.select("#forward").on("click", () => goTo(slider.valueAsNumber + 1));
  rows.select("button").on("click", (_, index) => {
    goTo(index);
    document.getElementById("course").scrollIntoView({ block: "start" });
    slider.focus({ preventScroll: true });
  });
  goTo(0);
}

drawDiagrams();
drawTimeCharts();
drawStepChart("#voltage", "Lowest voltage at each step", "v_min_pu", data.limits.v_min, format.pu);
drawStepChart("#loading", "Highest loading at each step", "max_loading", data.limits.loading, d3.format(".1~%"));
if (data.lines.length) setUpStepper();
