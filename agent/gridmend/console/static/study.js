// Draws the study's map. Its tables are in the page already.
"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const grid = new Grid(data.grid);
const SHADES = ["#9fb3c8", "#e0b04a", "#e37b2e", "#c5342b", "#6e1236"]; // darker is worse, in grey print too
const MARKED = 10;
const MARKED_LIMITS = 5;

const planned = (result) => result && !["cannot clear", "error"].includes(result.status);
const worst = d3.max(data.levels.flatMap((level) => Object.values(level.sections).filter(planned)), (result) => result.out_kw) || 1;
const band = d3.tickStep(0, worst, SHADES.length) * (d3.tickStep(0, worst, SHADES.length) * SHADES.length < worst ? 2 : 1);
const bands = Math.min(SHADES.length, Math.ceil(worst / band));
const shadeOf = (index) => SHADES[Math.round((index * (SHADES.length - 1)) / Math.max(1, bands - 1))];
const bandOf = (kw) => Math.min(bands - 1, Math.floor(kw / band));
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
    return { colour: shadeOf(bandOf(result.out_kw)), classes: level.weakest.slice(0, MARKED).includes(section) ? "marked" : "" };
  };
  const flag = { symbol: "place", vital: true, colour: "var(--ink)" };
  const ranks = level.weakest.slice(0, MARKED).map((section, index) => ({ ...flag, key: `rank ${index}`, at: grid.centre(section), label: `${index + 1}`, pill: "step" }));
  const limits = level.limits.slice(0, MARKED_LIMITS).map((element, index) => ({ ...flag, key: `limit ${index}`, at: placeOf(element)?.at, label: `L${index + 1}`, pill: "quiet" }));
  const devices = deviceMarks(grid, grid.normal, [], []).map((mark) => ({ ...mark, colour: "var(--supply)" }));
  diagram.paint(look, new Set(grid.normal.open), [...devices.filter(({ vital }) => vital), ...ranks, ...limits.filter(({ at }) => at), ...devices.filter(({ vital }) => !vital)]);
}

const height = Math.max(240, Math.min(760, (950 * grid.size[1]) / (grid.size[0] || 1) + 52));
const diagram = new Diagram(document.getElementById("map"), grid, { size: [1004, height], onSelect: pick, describe });
const range = (index) => (index === bands - 1 ? `${format.number(index * band)} kW and over` : `${format.number(index * band)} to ${format.kw((index + 1) * band)}`);
drawLegend("#legend", [...d3.range(bands).map((index) => ["line", range(index), shadeOf(index)]), ["line dead", "No plan"], ["closed", "Switch"], ["open", "Tie"]]);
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
