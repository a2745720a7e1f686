// Draws the study's map. Its tables are in the page already.
"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const grid = new Grid(data.grid);
const SHADES = ["#9fb3c8", "#e0b04a", "#e37b2e", "#c5342b", "#6e1236"]; // darker is worse, in grey print too
const MARKED = 10;
const MARKED_LIMITS = 5;

const planned = (result) => result && !["cannot clear", "error"].includes(result.status);
const costs = data.levels.flatMap((level) => Object.values(level.sections).filter(planned)).map((result) => result.out_kw);
// By quantile, at round numbers: with even bands, one substation fault would leave every feeder section in the lowest.
const bounds = [...new Set([0.35, 0.6, 0.8, 0.93].map((share) => +(d3.quantile(costs.filter(Boolean), share) ?? 1).toPrecision(1)))];
const shadeOf = (band) => SHADES[Math.round((band * (SHADES.length - 1)) / bounds.length)];
let level = data.levels[0] ?? { sections: {}, weakest: [], limits: [] };

function describe({ section }) {
  const [result, { name }] = [level.sections[section], grid.sections[section]];
  if (!result) return `${name}: not planned yet.`;
  const figures = `${format.kw(result.lost_kw)} lost, ${format.kw(result.restored_kw)} restored in ${result.operations} operations.`;
  return [`Fault on ${name}:`, ...(planned(result) ? [figures] : []), ...result.why].join(" ");
}

function pick(target) {
  if (!target) return;
  d3.select("#picked").text(describe(target));
  diagram.select({ at: target.at, route: null });
}

/** A limit binds on a device, or on a node, which is a bus and a phase. */
const placeOf = (element) => grid.devices.get(element) ?? grid.busTargets.find(({ name }) => name === element.replace(/\.\d+$/, ""));

function showLevel() {
  const look = (section) => {
    const result = level.sections[section];
    if (!planned(result)) return { colour: "var(--supply)", classes: "dead" };
    return { colour: shadeOf(d3.bisectRight(bounds, result.out_kw)), classes: level.weakest.slice(0, MARKED).includes(section) ? "marked" : "" };
  };
  const flag = { symbol: "place", vital: true, colour: "var(--ink)" };
  const ranks = level.weakest.slice(0, MARKED).map((section, index) => ({ ...flag, key: `rank ${index}`, at: grid.centre(section), label: `${index + 1}`, pill: "step" }));
  const limits = level.limits.slice(0, MARKED_LIMITS).map((element, index) => ({ ...flag, colour: "transparent", key: `limit ${index}`, at: placeOf(element)?.at, label: `L${index + 1}`, pill: "quiet" }));
  const devices = deviceMarks(grid, grid.normal, [], []).map((mark) => ({ ...mark, colour: "var(--supply)" }));
  diagram.paint(look, new Set(grid.normal.open), [...devices.filter(({ vital }) => vital), ...ranks, ...limits.filter(({ at }) => at), ...devices.filter(({ vital }) => !vital)]);
}

const height = Math.max(240, Math.min(760, (950 * grid.size[1]) / (grid.size[0] || 1) + 52));
const diagram = new Diagram(document.getElementById("map"), grid, { size: [1004, height], onSelect: pick, describe });
const ranges = [`Under ${format.kw(bounds[0])}`, ...d3.pairs(bounds, (low, high) => `${format.number(low)} to ${format.number(high)}`), `${format.kw(bounds.at(-1))} and over`];
drawLegend("#legend", [...ranges.map((text, band) => ["line", text, shadeOf(band)]), ["line dead", "No plan"], ["closed", "Switch"], ["open", "Tie"]]);
showLevel();

d3.selectAll("[name=level]").on("change", ({ target }) => {
  level = data.levels[target.value];
  for (const block of document.querySelectorAll("[data-level]")) block.hidden = block.dataset.level !== target.value;
  showLevel();
});
d3.selectAll("[data-section]").on("click", ({ target }) => {
  const section = Number(target.dataset.section);
  pick({ section, at: grid.centre(section) });
  diagram.fit(grid.sectionBuses.get(section).map(({ at }) => at), 3);
  document.getElementById("map").scrollIntoView({ block: "start" });
});
