// What has happened since the console started: the curves and the event log.
"use strict";

const LEVEL_SIGNS = { info: "", warning: "▲", alarm: "◆" };

class Past {
  static MOST_POINTS = 4000;
  static MOST_EVENTS = 500;
  static LONGEST_S = 7200;

  serial = 0;
  points = [];
  events = [];

  add({ points, events }) {
    if (points[0]?.at_s < this.points.at(-1)?.at_s) this.points = []; // a new run
    this.points = [...this.points, ...points].slice(-Past.MOST_POINTS);
    this.events = [...this.events, ...events].slice(-Past.MOST_EVENTS);
    this.serial = d3.max([this, ...points, ...events], (item) => item.serial);
  }

  showEvents(onDevice) {
    const lines = rows("#events", "li", d3.reverse(this.events), ["time", "b", "span"], (event) => event.serial);
    lines.attr("class", (event) => event.level).classed("located", (event) => event.device);
    lines.on("click", (_, event) => event.device && onDevice(event.device));
    write(lines.select("time"), (event) => format.clock(event.at_s));
    write(lines.select("b").attr("aria-label", (event) => event.level), (event) => LEVEL_SIGNS[event.level]);
    write(lines.select("span"), (event) => withButtons(event.text));
  }

  showCurves({ now }, { feeders, limits }) {
    if (!now) return;
    const points = [...this.points.filter((point) => point.at_s >= now.at_s - Past.LONGEST_S), now];
    const domain = [Math.min(points[0].at_s, now.at_s), Math.max(now.at_s, points[0].at_s + 60)];
    const draw = (id, title, chart) => {
      const axis = (domain, width) => timeAxis(domain, width, { label: format.clock });
      drawChart(id, { size: [$(id).clientWidth, $(id).clientHeight], domain, axis, title, right: 44, ...chart });
    };
    const curve = (value) => held(points.map((point) => [point.at_s, ...[value(point)].flat()]));
    const normal = now.served_kw + now.out_kw;
    draw("#served", "Load served", {
      curves: [{ colour: "var(--soft)", points: curve((point) => point.served_kw) }],
      limits: [{ value: normal, label: "normal" }],
      include: [0.9 * normal],
    });
    const flows = feeders.names.filter((name) => points.some((point) => point.feeders[name]?.kw)).flatMap((name) => {
      const [colour, flow] = [feeders.colour(name), (point) => point.feeders[name] ?? { kw: 0, cold_kw: 0 }];
      const band = curve((point) => [flow(point).kw, flow(point).kw - flow(point).cold_kw]);
      return { colour, label: feeders.code(name), style: "hatched", points: band };
    });
    draw("#loading", "Feeder loading", { curves: flows, include: [0], right: 30 });
    draw("#voltage", "Lowest voltage", {
      curves: [{ colour: "var(--soft)", points: curve((point) => point.v_min_pu) }],
      limits: [{ value: limits.v_min, label: "limit" }],
      tick: format.pu,
    });
  }
}
