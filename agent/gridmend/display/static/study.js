// Draws the study's map, and lists its faults and limits for the level that is chosen.
"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const grid = new Grid(data.grid);
const SHADES = ["#9fb3c8", "#e0b04a", "#e37b2e", "#c5342b", "#6e1236"]; // darker is worse, in grey print too
const RANKS_MARKED = 10;
const FIRST_ROWS = 300; // of a table, until the reader asks for all
const NO_LEVEL = { singles: [], pairs: [], limits: [] };

const isPlanned = (fault) => fault?.rank != null;
const nameOf = ({ sections }) => sections.map((section) => grid.sections[section].name).join(" and ");
const costs = data.levels.flatMap(({ singles }) => singles.filter(isPlanned)).map(({ out }) => out[0]);
// By quantile, at round numbers: with even bands, one substation fault would leave every feeder section in the lowest.
const bounds = [...new Set([0.35, 0.6, 0.8, 0.93].map((share) => +(d3.quantile(costs.filter(Boolean), share) ?? 1).toPrecision(1)))];
const shadeOf = (band) => SHADES[Math.round((band * (SHADES.length - 1)) / bounds.length)];

let level = NO_LEVEL;
let singleIn = new Map(); // by section
let picked = []; // the sections of a fault, or of a pair

const pickedFault = () => [...level.singles, ...level.pairs].find(({ sections }) => `${sections}` === `${picked}`);

/** The address holds the choice, so that Back and a reload bring back the same figures. */
function choose(levelIndex, sections) {
  [level, picked] = [data.levels[levelIndex] ?? NO_LEVEL, sections];
  singleIn = new Map(level.singles.map((fault) => [fault.sections[0], fault]));
  d3.selectAll("[name=level]").property("checked", (_, index) => index === levelIndex);
  for (const block of document.querySelectorAll("[data-level]")) block.hidden = Number(block.dataset.level) !== levelIndex;
  showMap();
  showPicked();
  d3.selectAll(".faults tbody tr").attr("aria-current", ({ sections }) => `${sections}` === `${picked}`);
}

function remember() {
  history.replaceState(null, "", `#level=${data.levels.indexOf(level)}${picked.length ? `&fault=${picked}` : ""}`);
}

function recall() {
  const asked = new URLSearchParams(location.hash.slice(1));
  const sections = (asked.get("fault")?.split(",") ?? []).map(Number).filter((section) => grid.sections[section]);
  choose(data.levels[Number(asked.get("level"))] ? Number(asked.get("level")) : 0, sections);
  showTables();
}

function pick(sections) {
  choose(data.levels.indexOf(level), sections);
  remember();
}

function showOnMap(points) {
  diagram.fit(points, 3);
  document.getElementById("weak").scrollIntoView({ block: "start" });
  diagram.svg.node().focus({ preventScroll: true });
}

function pickFromTable({ sections }) {
  pick(sections);
  showOnMap(sections.flatMap((section) => grid.sectionBuses.get(section).map(({ at }) => at)));
}

function sentences(fault, sections) {
  const title = `${sections.length > 1 ? "Faults" : "Fault"} on ${nameOf({ sections })}:`;
  if (!fault) return [`${title} not planned at this level.`];
  const figures = `${format.load(...fault.lost)} lost, and ${format.load(...fault.restored)} restored in ${fault.operations} operation${fault.operations === 1 ? "" : "s"}.`;
  return [isPlanned(fault) ? `${title} ${figures}` : title, ...fault.why];
}

function showPicked() {
  const lines = picked.length ? sentences(pickedFault(), picked) : ["Choose a section, on the map or in a table, to see what a fault in it costs."];
  d3.select("#picked").selectAll("p").data(lines).join("p").text((line) => line);
}

function showMap() {
  const weakest = level.singles.filter((fault) => isPlanned(fault) && fault.out[0] > 0).slice(0, RANKS_MARKED);
  const look = (section) => {
    const fault = singleIn.get(section);
    if (!isPlanned(fault)) return { colour: "var(--supply)", classes: "dead" };
    return { colour: shadeOf(d3.bisectRight(bounds, fault.out[0])), classes: weakest.includes(fault) ? "marked" : "" };
  };
  const flag = { vital: true, colour: "var(--ink)" };
  const bolts = picked.map((section) => ({ ...flag, key: `fault ${section}`, at: grid.centre(section), symbol: "fault" }));
  const placed = level.limits.map((limit) => ({ ...limit, at: grid.find(limit.place)?.at })).filter(({ at }) => at);
  const limits = d3.groups(placed, ({ at }) => `${at}`).map(([key, together]) => ({
    ...flag, key: `limit ${key}`, at: together[0].at, symbol: "limit", label: together.map(({ code }) => code).join(" "), pill: "quiet",
  }));
  const ranks = weakest.map(({ rank, sections }) => ({ ...flag, key: `rank ${rank}`, at: grid.centre(sections[0]), symbol: "place", label: `${rank}`, pill: "step" }));
  const devices = deviceMarks(grid, grid.normal, [], []).map((mark) => ({ ...mark, colour: "var(--supply)" }));
  diagram.paint(look, new Set(grid.normal.open), [...bolts, ...limits, ...ranks, ...devices]);
}

function loadColumn(title, key) {
  const fill = (cell, row) => cell.text(row[key] ? format.number(row[key][0]) : "–").append("small").text(row[key]?.[1] == null ? "" : format.number(row[key][1]));
  return { title, below: "customers", value: (row) => row[key]?.[0] ?? -1, isNumber: true, fill };
}

const textColumn = (title, value) => ({ title, value, fill: (cell, row) => cell.text(value(row)) });
const countColumn = (title, key) => ({ title, value: (row) => row[key] ?? -1, isNumber: true, fill: (cell, row) => cell.text(row[key] ?? "–") });
const addButton = (cell, text, act) => cell.append("button").attr("class", "name").text(text).on("click", act);
const rankColumn = (text) => ({ title: "Rank", value: ({ rank }) => rank ?? Infinity, isNumber: true, isRising: true, fill: (cell, row) => cell.text(text(row)) });

const FAULT_COLUMNS = [
  rankColumn(({ rank }) => rank ?? "–"),
  { title: "Fault", value: nameOf, fill: (cell, fault) => addButton(cell, nameOf(fault), () => pickFromTable(fault)) },
  loadColumn("Lost, kW", "lost"),
  loadColumn("Restored, kW", "restored"),
  loadColumn("Stays out, kW", "out"),
  countColumn("Operations", "operations"),
  { title: "Why load stays out", value: ({ why }) => why.join(" "), fill: (cell, { why }) => cell.selectAll("div").data(why).join("div").text((text) => text) },
];
const LIMIT_COLUMNS = [
  rankColumn(({ code }) => code),
  textColumn("Limit", ({ kind }) => kind),
  {
    title: "Where",
    value: ({ element }) => element,
    fill(cell, { element, place }) {
      const target = grid.find(place);
      return target ? addButton(cell, element, () => showOnMap([target.at])) : cell.text(element || "No one place");
    },
  },
  loadColumn("Kept out over all single faults, kW", "cost"),
  countColumn("Faults", "faults"),
  { title: "Worst fault", value: ({ worst }) => nameOf(worst), fill: (cell, { worst }) => addButton(cell, nameOf(worst), () => pickFromTable(worst)) },
];

/** A table that sorts by any column. `rows()` gives what it holds now. */
class Listing {
  constructor(id, columns, rows) {
    Object.assign(this, { columns, rows, by: columns[0], isRising: true, most: FIRST_ROWS, place: d3.select(`#${id}`) });
    this.heads = this.place.select("thead tr").selectAll("th").data(columns).join("th").classed("n", ({ isNumber }) => isNumber);
    this.heads.append("button").text(({ title }) => title).on("click", (_, column) => {
      this.isRising = column === this.by ? !this.isRising : (column.isRising ?? !column.isNumber);
      this.by = column;
      this.show();
    });
    this.heads.filter(({ below }) => below).append("small").text(({ below }) => below);
    this.place.select(".more").on("click", () => ((this.most = Infinity), this.show()));
  }

  show() {
    const order = this.isRising ? d3.ascending : d3.descending;
    const rows = [...this.rows()].sort((one, other) => order(this.by.value(one), this.by.value(other)));
    this.heads.attr("aria-sort", (column) => (column !== this.by ? null : this.isRising ? "ascending" : "descending"));
    const lines = this.place.select("tbody").text("").selectAll("tr").data(rows.slice(0, this.most)).join("tr");
    lines.attr("aria-current", ({ sections }) => `${sections}` === `${picked}`);
    for (const { isNumber, fill } of this.columns) lines.append("td").attr("class", isNumber ? "n" : "name").each((row, index, cells) => fill(d3.select(cells[index]), row));
    this.place.select(".wide").attr("hidden", rows.length ? null : true);
    this.place.select(".none").attr("hidden", rows.length ? true : null);
    this.place.select(".more").attr("hidden", rows.length > this.most ? null : true).text(`Show all ${format.number(rows.length)}`);
  }
}

function filtered(faults) {
  const [text, cause] = ["filter", "cause"].map((id) => document.getElementById(id).value.trim().toLowerCase());
  return faults.filter((fault) => (!cause || fault.causes.includes(cause)) && [nameOf(fault), ...fault.why].join(" ").toLowerCase().includes(text));
}

const listings = [
  new Listing("limits", LIMIT_COLUMNS, () => level.limits),
  new Listing("singles", FAULT_COLUMNS, () => filtered(level.singles)),
  new Listing("pairs", FAULT_COLUMNS, () => filtered(level.pairs)),
];

function showTables() {
  d3.select("#pairs").attr("hidden", level.pairs.length ? null : true);
  for (const listing of listings) listing.show();
}

const diagram = paperDiagram(document.getElementById("map"), grid, Math.max(320, Math.min(760, innerHeight - 260)), {
  onSelect: (target) => target && pick([target.section]),
  describe: ({ section }) => sentences(singleIn.get(section), [section]).join(" "),
});
const ranges = [`Under ${format.kw(bounds[0])}`, ...d3.pairs(bounds, (low, high) => `${format.number(low)} to ${format.number(high)}`), `${format.kw(bounds.at(-1))} and over`];
const symbols = [["line dead", "No plan"], ["limit", "Limit"], ["fault", "Chosen"], ["closed", "Switch"], ["open", "Tie"]];
drawLegend("#legend", [...ranges.map((text, band) => ["line", text, shadeOf(band)]), ...symbols]);
d3.selectAll("[name=level]").on("change", ({ target }) => {
  choose(Number(target.value), picked);
  showTables();
  remember();
});
d3.selectAll("#filter, #cause").on("input", showTables);
addEventListener("hashchange", recall);
recall();
