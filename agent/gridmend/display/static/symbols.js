// The symbols and labels over a diagram. They keep their size on screen, and are placed so that none hides another.
"use strict";

const square = (half) => `M${-half},${-half}h${2 * half}v${2 * half}h${-2 * half}z`;
const circle = (r) => `M${-r},0a${r},${r} 0 1 0 ${2 * r},0a${r},${r} 0 1 0 ${-2 * r},0`;

/** `r` is the room that a symbol needs. `body` takes the feeder's colour and `glyph` is drawn over it. */
const SYMBOLS = {
  closed: { r: 3.5, body: square(2.5) },
  open: { r: 6, body: square(4.5) },
  "newly-closed": { r: 8, body: square(4.5), glyph: square(7.5) },
  "newly-open": { r: 8, body: square(4.5), glyph: square(7.5) },
  doubtful: { r: 8, body: square(7), glyph: "M-2.5,-2a2.5,2.5 0 1 1 2.5,2.5v1M0,3.8v.6" },
  source: { r: 10, body: circle(9), glyph: "M-5,0q2.5,-6 5,0t5,0" },
  generator: { r: 9, body: circle(8), glyph: "M2.8,-2.6a3.8,3.8 0 1 0 1,2.9h-3.3" },
  started: { r: 10, body: circle(9), glyph: "M2.8,-2.6a3.8,3.8 0 1 0 1,2.9h-3.3" },
  regulator: { r: 6, body: circle(4.5), glyph: "M-5,5L5,-5M2,-5h3v3" },
  capacitor: { r: 6, body: square(4), glyph: "M-4,-1.5h8M-4,1.5h8M0,-5v3.5M0,1.5v3.5" },
  shed: { r: 3.5, body: circle(3), glyph: "M-2.8,-2.8l5.6,5.6M-2.8,2.8l5.6,-5.6" },
  fault: { r: 10, body: circle(9), glyph: "M1.5,-6.5L-4,1h3.4L-1.5,6.5L4,-1h-3.4z" },
  tag: { r: 10, body: "M-9,0l5,-7h12v14h-12z", glyph: "M-1.5,-3h7M2,-3v7" },
  limit: { r: 7, body: "M0,-6.5L6.5,0L0,6.5L-6.5,0z" },
  place: { r: 2, body: circle(1.5) },
};

/** The parts of the screen that are taken. */
class Room {
  static CELL = 48;

  constructor(width, height) {
    Object.assign(this, { width, height, cells: new Map() });
  }

  *keys([left, top, right, bottom]) {
    for (let x = Math.floor(left / Room.CELL); x * Room.CELL <= right; x++)
      for (let y = Math.floor(top / Room.CELL); y * Room.CELL <= bottom; y++) yield x * 1000 + y;
  }

  isFree(box) {
    if (box[0] < 0 || box[1] < 0 || box[2] > this.width || box[3] > this.height) return false;
    const meets = (other) => box[0] < other[2] && other[0] < box[2] && box[1] < other[3] && other[1] < box[3];
    for (const key of this.keys(box)) if (this.cells.get(key)?.some(meets)) return false;
    return true;
  }

  take(box) {
    for (const key of this.keys(box)) this.cells.set(key, [...(this.cells.get(key) ?? []), box]);
  }

  /** Takes the first free box of this size that lies one of these gaps away from a point, and gives its centre. */
  near([x, y], halfWidth, halfHeight, gaps) {
    const around = [[1, -1], [1, 1], [-1, -1], [-1, 1], [0, -1], [0, 1], [1, 0], [-1, 0]];
    for (const gap of gaps)
      for (const [dx, dy] of gap ? around : [[0, 0]]) {
        const reach = dx && dy ? 0.6 * gap : gap;
        const [cx, cy] = [x + dx * (reach + halfWidth), y + dy * (reach + halfHeight)];
        const box = [cx - halfWidth, cy - halfHeight, cx + halfWidth, cy + halfHeight];
        if (this.isFree(box)) return this.take(box), [cx, cy];
      }
    return null;
  }
}

/**
 * Draws marks: `{key, at, symbol, colour, label, pill, vital, zoom, labelZoom, target}`, the most important first.
 * A vital mark steps aside, on a leader, where there is no room for it. Any other waits for the zoom to make room.
 */
class Symbols {
  constructor(svg) {
    this.leaders = svg.append("path").attr("class", "leaders");
    this.symbols = svg.append("g");
    this.labels = svg.append("g");
    this.ruler = document.createElement("canvas").getContext("2d");
    this.ruler.font = `600 11px ${getComputedStyle(svg.node()).fontFamily}`;
    this.widths = new Map();
    [this.placed, this.written] = [[], []];
  }

  draw(marks, toScreen, zoom, room) {
    const leaders = [];
    const symbols = [];
    const labels = [];
    const placeSymbol = (mark) => {
      const at = toScreen(mark.at);
      if (zoom < (mark.zoom ?? 0) || at[0] < 0 || at[1] < 0 || at[0] > room.width || at[1] > room.height) return [];
      const { r } = SYMBOLS[mark.symbol];
      const xy = mark.symbol === "place" ? at : room.near(at, r, r, mark.vital ? [0, 6, 12, 22, 36] : [0]);
      if (!xy) return [];
      if (Math.hypot(xy[0] - at[0], xy[1] - at[1]) > 1) leaders.push([at, xy]);
      symbols.push({ ...mark, xy, r });
      return symbols.slice(-1);
    };
    const placeLabel = (mark) => {
      if (!mark.label || zoom < (mark.labelZoom ?? 0)) return;
      const text = format.clip(mark.label, 30);
      const half = Math.max(8, this.width(text) / 2 + (mark.pill ? 5 : 1));
      const gaps = mark.vital ? [2, 9, 20, 34, 52].map((gap) => mark.r + gap) : [mark.r + 2, mark.r + 5];
      const xy = room.near(mark.xy, half + 1, mark.pill ? 9 : 7, gaps);
      if (!xy) return;
      const edge = [Math.max(xy[0] - half, Math.min(xy[0] + half, mark.xy[0])), xy[1]];
      if (mark.vital && (mark.pill || Math.hypot(edge[0] - mark.xy[0], edge[1] - mark.xy[1]) > mark.r + 12))
        leaders.push([mark.xy, edge]);
      labels.push({ ...mark, xy, text, half });
    };
    for (const vital of [true, false])
      marks.filter((mark) => !!mark.vital === vital).flatMap(placeSymbol).forEach(placeLabel);
    [this.placed, this.written] = [symbols, labels];
    this.leaders.attr("d", leaders.map(d3.line()).join("") || null);
    this.join(this.symbols, symbols, (mark) => `symbol ${mark.symbol}`, (group, { symbol }) => {
      for (const part of ["body", "glyph"]) if (SYMBOLS[symbol][part]) group.append("path").attr("d", SYMBOLS[symbol][part]);
    });
    this.join(this.labels, labels, (mark) => (mark.pill ? `label pill ${mark.pill}` : "label"), (group, { pill, half, text }) => {
      group.append("rect").attr("x", -half).attr("y", pill ? -8 : -5).attr("width", 2 * half).attr("height", pill ? 16 : 11).attr("rx", 3);
      group.append("text").text(text);
    });
  }

  /** A mark that looks as it did is only moved. */
  join(layer, marks, classes, build) {
    const create = (enter) =>
      enter.append("g").attr("class", classes).attr("data-key", (mark) => mark.key).style("color", (mark) => mark.colour)
        .each((mark, index, groups) => build(d3.select(groups[index]), mark));
    layer.selectChildren().data(marks, (mark) => [mark.key, classes(mark), mark.colour, mark.text].join("\n")).join(create)
      .attr("transform", (mark) => `translate(${mark.xy})`);
  }

  width(text) {
    if (!this.widths.has(text)) this.widths.set(text, this.ruler.measureText(text).width);
    return this.widths.get(text);
  }

  /** The mark whose symbol or label is under a point of the screen. */
  at([x, y]) {
    const distance = (mark) => Math.hypot(mark.xy[0] - x, mark.xy[1] - y);
    const covers = ({ target, pill, xy, half }) => target && pill && Math.abs(xy[0] - x) <= half && Math.abs(xy[1] - y) <= 8;
    return this.written.find(covers) ?? d3.least(this.placed.filter((mark) => mark.target && distance(mark) <= mark.r + 2), distance);
  }
}

/** A key to the symbols and line styles: `[symbol or "line <class>", text, colour]`. */
function drawLegend(container, entries) {
  const items = d3.select(container).classed("legend", true).selectAll("span").data(entries).join("span").text("");
  items.append("svg").attr("viewBox", "-11 -11 22 22").attr("aria-hidden", true).each(function ([kind, , colour]) {
    const group = d3.select(this).append("g").style("color", colour ?? "var(--supply)");
    if (kind.startsWith("line")) {
      group.attr("class", `section ${kind.slice(5)}`);
      for (const part of ["halo", "main"]) group.append("path").attr("class", part).attr("d", "M-10,0H10");
    } else {
      group.attr("class", `symbol ${kind}`).attr("transform", "scale(.85)");
      for (const part of ["body", "glyph"]) group.append("path").attr("d", SYMBOLS[kind][part] ?? null);
    }
  });
  items.append("i").text(([, text]) => text);
}

const STATE_LEGEND = [
  ["line dead", "Dead", "var(--dead)"],
  ["line faulted", "Faulted", "var(--alarm)"],
  ["line island", "Island"],
  ["closed", "Closed"],
  ["open", "Open"],
  ["newly-open", "Off normal"],
  ["shed", "Load off"],
];
