// The one-line diagram of the console, the report and the study. `drawing/diagram.py` supplies what it shows.
//
// A section is three paths, whatever its size, and pan and zoom change one transform. That keeps a large grid smooth.
"use strict";

/** Joins lines that meet end to end, so that a dash pattern runs on through short spans. */
function joinedPath(lines) {
  let last = null;
  const onward = d3.group(lines, (line) => line.buses[0]);
  const ends = new Set(lines.map((line) => line.buses[1]));
  const parts = [];
  for (const first of d3.sort(lines, (line) => ends.has(line.buses[0])))
    for (let line = onward.get(first.buses[0]).pop(); line; line = onward.get(last)?.pop()) {
      parts.push(line.buses[0] === last ? `L${line.route.slice(1).join("L")}` : `M${line.route.join("L")}`);
      last = line.buses[1];
    }
  return parts.join("") || null;
}

const legs = (route) => d3.pairs(route).map(([a, b]) => ({ a, b, length: Math.hypot(b[0] - a[0], b[1] - a[1]) }));

/** The middle of a route's longest leg. */
function middle(route) {
  const { a, b } = d3.greatest(legs(route), (leg) => leg.length);
  return [(a[0] + b[0]) / 2, (a[1] + b[1]) / 2];
}

function distanceTo(route, [x, y]) {
  let least = Infinity;
  for (let index = 1; index < route.length; index++) {
    const [[ax, ay], [bx, by]] = [route[index - 1], route[index]];
    const share = ((x - ax) * (bx - ax) + (y - ay) * (by - ay)) / ((bx - ax) ** 2 + (by - ay) ** 2 || 1);
    const along = Math.max(0, Math.min(1, share));
    least = Math.min(least, Math.hypot(ax + along * (bx - ax) - x, ay + along * (by - ay) - y));
  }
  return least;
}

/** A network's geometry, with everything that can be named or clicked as a target: `{kind, name, at, section}`. */
class Grid {
  constructor(geometry) {
    Object.assign(this, geometry, { feeders: new Feeders(geometry.feeders), relays: Object.assign(Object.create(null), geometry.relays) });
    const { name, at, section } = geometry.buses;
    this.lines = geometry.lines.map((line) => {
      const route = line.route ?? line.buses.map((bus) => at[bus]);
      return { ...line, kind: "line", route, at: middle(route), section: section[line.buses[0]] };
    });
    this.switches = geometry.switches.map((s) => ({ ...s, kind: "switch", at: middle(s.route), section: s.sections[0] }));
    this.sites = geometry.sites.map((site) => ({ ...site, at: at[site.bus], section: section[site.bus] }));
    this.busTargets = name.map((name, bus) => ({ kind: "bus", name, bus, at: at[bus], section: section[bus] }));
    this.devices = new Map([...this.switches, ...this.lines, ...this.sites].map((target) => [target.name, target]));
    this.sectionLines = d3.group(this.lines, (line) => line.section);
    this.sectionBuses = d3.group(this.busTargets, (bus) => bus.section);
  }

  /** The target that a name stands for: a device, a relay by its switch, a bus, or a node by its bus. */
  find(name) {
    const bus = (wanted) => this.busTargets.find((target) => target.name === wanted);
    return this.devices.get(this.relays[name]?.switch ?? name) ?? bus(name) ?? bus(name.replace(/^Bus\./, "")) ?? bus(name.replace(/(\.\d+)+$/, ""));
  }

  /** The point of a section's lines that is nearest to its centre. */
  centre(section) {
    const parts = this.sectionLines.get(section) ?? this.sectionBuses.get(section);
    const [x, y] = [0, 1].map((axis) => d3.mean(parts, (part) => part.at[axis]));
    return d3.least(parts, (part) => Math.hypot(part.at[0] - x, part.at[1] - y)).at;
  }

  search(text, most) {
    const wanted = text.trim().toLowerCase();
    const closeness = [({ name }) => name.toLowerCase() !== wanted, ({ name }) => format.short(name).length];
    const found = [...this.devices.values(), ...this.busTargets].filter(({ name }) => name.toLowerCase().includes(wanted));
    return wanted ? d3.sort(found, ...closeness).slice(0, most) : [];
  }
}

class Diagram {
  static REST_MS = 200; // the thousands of bus names wait until the view has stopped moving

  /** With `size`, it scales like a picture, for print. Without, it fills its container. */
  constructor(container, grid, { size, onSelect, describe, keepClear = () => [], padding = [26, 26, 26, 26] } = {}) {
    Object.assign(this, { grid, keepClear, padding, marks: [], devices: [], view: d3.zoomIdentity });
    this.svg = d3.select(container).append("svg").attr("class", "diagram").attr("tabindex", 0).attr("role", "img");
    this.svg.attr("aria-label", "One-line diagram. Arrow keys pan, plus and minus zoom, and 0 shows it all.");
    this.world = this.svg.append("g");
    this.sections = this.world.selectAll(null).data(grid.sections).join("g");
    this.sections.each(function (_, index) {
      const lines = d3.group(grid.sectionLines.get(index) ?? [], (line) => line.weight);
      const paths = ["service", "lateral", "main"].map((weight) => [weight, joinedPath(lines.get(weight) ?? [])]);
      for (const [part, d] of [["halo", (paths[1][1] ?? "") + (paths[2][1] ?? "")], ...paths])
        if (d) d3.select(this).append("path").attr("class", part).attr("d", d);
    });
    this.links = this.world.append("g").selectAll(null).data(grid.switches).join("path").attr("d", (s) => `M${s.route.join("L")}`);
    this.chosen = this.world.append("path").attr("class", "chosen");
    this.symbols = new Symbols(this.svg);
    this.ring = this.svg.append("circle").attr("class", "ring").attr("r", 14).attr("display", "none");
    this.tip = this.svg.append("title");
    this.zoom = d3.zoom().scaleExtent([0.6, 600]).clickDistance(4).on("zoom", ({ transform }) => this.moved(transform));
    // On a page that scrolls, the wheel belongs to the page unless Ctrl is held, and so does a swipe of one finger.
    const pageScrolls = () => !!size || document.documentElement.scrollHeight > innerHeight + 1;
    const isMeant = { wheel: (event) => event.ctrlKey || !pageScrolls(), touchstart: (event) => event.touches.length > 1 || !pageScrolls() };
    this.zoom.filter((event) => isMeant[event.type]?.(event) ?? !event.button).touchable(true);
    this.svg.call(this.zoom).on("keydown", (event) => this.key(event));
    this.svg.on("click", (event) => onSelect?.(this.under(d3.pointer(event))));
    this.svg.on("pointermove", (event) => {
      const target = event.buttons ? null : this.under(d3.pointer(event));
      this.svg.classed("pointing", !!target && !!onSelect);
      this.tip.text(target ? (describe?.(target) ?? target.name) : "");
    });
    this.resize(size ?? [container.clientWidth, container.clientHeight]);
    if (!size) new ResizeObserver(() => this.resize([container.clientWidth, container.clientHeight])).observe(container);
  }

  resize([width, height]) {
    const centre = this.view.k > 1 && this.home.invert(this.view.invert(this.size.map((length) => length / 2)));
    const [top, right, bottom, left] = this.padding;
    const [room, [across, down]] = [[width - left - right, height - top - bottom], this.grid.size];
    const scale = Math.max(1e-3, Math.min(room[0] / (across || 1), room[1] / (down || 1)));
    this.home = d3.zoomIdentity.translate(left + (room[0] - scale * across) / 2, top + (room[1] - scale * down) / 2).scale(scale);
    this.size = [width, height];
    // No pan takes the whole grid out of view.
    this.zoom.extent([[0, 0], this.size]).translateExtent([[-0.4 * width, -0.4 * height], [1.4 * width, 1.4 * height]]);
    this.svg.attr("viewBox", [0, 0, width, height]);
    if (centre) this.fit([centre], this.view.k); // a close view keeps its subject
    else this.moved(this.view);
  }

  moved(view) {
    this.view = view;
    this.world.attr("transform", `${view} ${this.home}`).classed("far", view.k < 5);
    this.drawMarks(this.devices);
    clearTimeout(this.resting);
    this.resting = setTimeout(() => this.drawMarks(this.marks), Diagram.REST_MS);
  }

  drawMarks(marks) {
    const room = new Room(...this.size);
    this.keepClear().forEach((box) => room.take(box));
    this.symbols.draw(marks, (at) => this.toScreen(at), this.view.k, room);
    this.ring.attr("display", this.target ? null : "none");
    if (this.target) this.ring.attr("transform", `translate(${this.toScreen(this.target.at)})`);
  }

  toScreen(at) {
    return this.view.apply(this.home.apply(at));
  }

  sees(at) {
    return this.toScreen(at).every((place, axis) => place > 0 && place < this.size[axis]);
  }

  under(point) {
    const at = this.home.invert(this.view.invert(point));
    const reach = 8 / (this.view.k * this.home.k);
    const line = d3.least([...this.grid.lines, ...this.grid.switches], (target) => distanceTo(target.route, at));
    return this.symbols.at(point)?.target ?? (line && distanceTo(line.route, at) <= reach ? line : null);
  }

  key(event) {
    const pan = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] }[event.key];
    const factor = { "+": 1.5, "=": 1.5, "-": 1 / 1.5 }[event.key];
    if (event.ctrlKey || event.metaKey || !(pan || factor || event.key === "0")) return;
    event.preventDefault();
    if (pan) this.svg.call(this.zoom.translateBy, ...pan.map((sign) => (sign * 60) / this.view.k));
    else if (factor) this.zoomBy(factor);
    else this.fit();
  }

  zoomBy(factor) {
    this.svg.call(this.zoom.scaleBy, factor);
  }

  /** Shows everything, or these points as large as `most` allows. */
  fit(points, most = 8) {
    if (!points?.length) return void this.svg.call(this.zoom.transform, d3.zoomIdentity);
    const [xs, ys] = [0, 1].map((axis) => d3.extent(points, (at) => this.home.apply(at)[axis]));
    const k = Math.min(most, (0.8 * this.size[0]) / (xs[1] - xs[0]), (0.8 * this.size[1]) / (ys[1] - ys[0]));
    const centred = d3.zoomIdentity.translate(this.size[0] / 2, this.size[1] / 2).scale(k).translate(-d3.mean(xs), -d3.mean(ys));
    this.svg.call(this.zoom.transform, k > 1.15 || most <= 1.15 ? centred : d3.zoomIdentity);
  }

  select(target) {
    this.target = target;
    this.drawChosen();
    this.drawMarks(this.marks);
  }

  /** The highlight keeps the dashes of what lies under it, so that an open tie is never taken for a closed one. */
  drawChosen() {
    const { target } = this;
    this.chosen.attr("d", target?.route ? `M${target.route.join("L")}` : null).attr("class", `chosen ${(target && this.styleOf?.(target)) || ""}`);
  }

  /** Pans to a point that is out of view. */
  keepInView(at) {
    if (!this.sees(at)) this.fit([at], this.view.k);
  }

  /** `look(section)` gives its `{colour, classes}`. */
  paint(look, open, marks) {
    const looks = this.grid.sections.map((_, index) => look(index));
    this.sections.attr("class", (_, index) => `section ${looks[index].classes}`).style("color", (_, index) => looks[index].colour);
    const isDead = (section) => looks[section].classes.split(" ").includes("dead");
    this.styleOf = ({ name, section, sections = [section] }) => (open.has(name) ? "gap" : sections.every(isDead) ? "unfed" : "");
    this.links.attr("class", (s) => `link ${this.styleOf(s)}`.trim()).style("color", (s) => looks[s.sections[1]].colour);
    this.drawChosen();
    this.marks = marks;
    this.devices = marks.filter((mark) => mark.target?.kind !== "bus" && mark.zoom !== Infinity);
    this.drawMarks(marks);
  }

  /** Shows a picture of the grid's state. `notes` are `{device, text, pill}`, and `tags` are `{device, text}`. */
  show(picture, { notes = [], tags = [], doubtful = [] } = {}) {
    const { feeders } = this.grid;
    const look = (section) => {
      const [fed, is] = [picture.fed[section], (kind) => picture[kind].includes(section)];
      const states = { dead: !fed, island: picture.started.includes(fed), partial: is("partial"), tagged: is("tagged"), faulted: is("faulted") };
      return { colour: states.faulted ? "var(--alarm)" : feeders.colour(fed), classes: Object.keys(states).filter((name) => states[name]).join(" ") };
    };
    const marks = [...alarmMarks(this.grid, picture, tags), ...deviceMarks(this.grid, picture, notes, doubtful), ...nameMarks(this.grid, picture)];
    this.paint(look, new Set(picture.open), marks);
  }
}
