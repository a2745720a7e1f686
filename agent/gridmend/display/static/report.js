// Draws the report's diagrams and charts. Its tables and text are in the page already.
"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const grid = new Grid(data.grid);
const { feeders } = grid;
const HALF_PAGE = [490, 190];

function drawDiagrams() {
  const [across, down] = grid.size;
  const tall = down > 1.1 * across;
  const size = tall ? [490, 660] : [1004, Math.max(240, Math.min(500, (950 * down) / (across || 1) + 52))];
  d3.select("#diagrams").classed("pair", tall);
  document.querySelectorAll(".stage").forEach((stage, index) => {
    const { picture, notes } = data.diagrams[index];
    new Diagram(stage, grid, { size }).show(picture, { notes });
  });
  drawCloseUp(data.diagrams[1]);
  const supplying = feeders.names.filter((name) => data.diagrams.some(({ picture }) => picture.fed.includes(name)));
  const entries = supplying.slice(0, 12).map((name) => ["line", feeders.label(name), feeders.colour(name)]);
  drawLegend("#legend", [...entries, ...STATE_LEGEND]);
}

/** Only where the switching is crowded into a small part of a large grid. */
function drawCloseUp({ picture, notes }) {
  const places = [...notes.map(({ device }) => grid.devices.get(device).at), ...picture.faulted.map((section) => grid.centre(section))];
  const spans = [0, 1].map((axis) => d3.max(places, (at) => at[axis]) - d3.min(places, (at) => at[axis]));
  if (grid.lines.length < 500 || notes.length < 3 || spans[0] > 0.5 * d3.max(grid.size) || spans[1] > 0.5 * grid.size[1]) return;
  const figure = d3.select("#close-up").attr("hidden", null);
  const diagram = new Diagram(figure.select("div").node(), grid, { size: [1004, 440] });
  diagram.show(picture, { notes });
  diagram.fit(places, 4.5);
}

/** A jump where the switching changed, and a slope where only time passed. */
function curveOf(moments, value) {
  const points = moments.map((moment) => [moment.at_s, ...[value(moment)].flat()]);
  const switched = (index) => index && (moments[index].served_kw !== moments[index - 1].served_kw || points[index][0] - points[index - 1][0] < 8);
  return points.flatMap((point, index) => (switched(index) ? held([points[index - 1], point]).slice(1) : [point]));
}

function drawTimeCharts() {
  const { moments, logarithmic } = data;
  const overTime = { size: HALF_PAGE, domain: [0, moments.at(-1).at_s], include: [0], axis: (domain, width) => timeAxis(domain, width, { logarithmic }) };
  d3.select("#scale-note").attr("hidden", logarithmic ? null : true);
  const out = held(moments.map((moment) => [moment.at_s, moment.out_kw]));
  const left = { label: format.number(moments.at(-1).out_kw), colour: "var(--supply)", style: "area", points: out };
  drawChart("#out", { ...overTime, title: "Load without supply", curves: [left] });

  const measured = moments.filter((moment) => moment.reading);
  const flows = feeders.names
    .filter((name) => measured.some((moment) => moment.reading.feeder_kw[name]))
    .map((name) => ({ label: feeders.code(name), colour: feeders.colour(name), points: curveOf(measured, (moment) => moment.reading.feeder_kw[name] ?? 0) }));
  drawChart("#flows", { ...overTime, title: "Flow into each feeder", curves: flows });

  const carriers = d3.sort(new Set(moments.flatMap((moment) => Object.keys(moment.picked_up_kw))), (name) => feeders.names.indexOf(name));
  for (const name of carriers) {
    const [normal, cold] = ["picked_up_kw", "cold_kw"].map((key) => (moment) => moment[key][name] ?? 0);
    const figure = d3.select("#pickups").append("figure");
    const caption = figure.append("figcaption");
    caption.append("b").text(`Picked up by ${feeders.label(name)}`);
    caption.append("span").text(`, kW · cold load up to ${format.number(d3.max(moments, cold))}`);
    const colour = feeders.colour(name);
    const curves = [
      { colour, style: "hatched", points: curveOf(moments, (moment) => [normal(moment) + cold(moment), normal(moment)]) },
      { colour, style: "area", label: format.number(normal(moments.at(-1))), points: curveOf(moments, normal) },
    ];
    drawChart(figure.append("div").node(), { ...overTime, title: caption.text(), curves });
  }
}

function drawStepChart(container, title, figure, limit, tick) {
  const points = (kind) => data.steps.map((step) => [step.number, step[kind]?.[figure]]);
  drawChart(container, {
    size: HALF_PAGE,
    title,
    tick,
    axis: stepAxis,
    domain: [1, data.steps.length],
    limits: [{ value: limit, label: "limit" }],
    curves: [
      { label: "planned", colour: "var(--soft)", style: "rings", points: points("planned") },
      { label: "measured", colour: "var(--feeder-0)", style: "dots", points: points("measured") },
    ],
  });
}

drawDiagrams();
drawTimeCharts();
if (data.steps.length) {
  drawStepChart("#voltage", "Lowest voltage at each step", "v_min_pu", data.limits.v_min, format.pu);
  drawStepChart("#loading", "Highest loading at each step", "max_loading", data.limits.loading, d3.format(".1~%"));
}
