// How numbers, times and names are written. Text only ever enters a page through D3's `text`, never as markup.
"use strict";

const format = {
  number: d3.format(",.0f"),
  kw: (kw) => `${format.number(kw)} kW`,
  pu: d3.format(".3f"),
  percent: d3.format(".0%"),

  /** A device's name without its class. */
  short: (name) => name.slice(name.indexOf(".") + 1),

  clip: (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text),

  span(seconds) {
    const whole = Math.round(seconds);
    if (whole < 60 || (whole < 120 && whole % 60)) return `${whole} s`;
    if (whole < 3600 || (whole < 7200 && whole % 3600)) return `${+(whole / 60).toFixed(1)} min`;
    return `${+(whole / 3600).toFixed(1)} h`;
  },

  customers: (count) => `${format.number(count)} customer${count === 1 ? "" : "s"}`,

  /** The plans and statuses of an earlier release count no customers. */
  load: (kw, customers) => format.kw(kw) + (customers == null ? "" : ` (${format.customers(customers)})`),

  /** A field in service keeps Unix time. A simulator counts from zero. */
  clock(seconds) {
    if (seconds > 1e9) return d3.timeFormat("%H:%M:%S")(new Date(seconds * 1000));
    const whole = Math.max(0, Math.floor(seconds));
    const two = d3.format("02d");
    return `${two(Math.floor(whole / 3600))}:${two(Math.floor(whole / 60) % 60)}:${two(whole % 60)}`;
  },
};

/** Gives each feeder and generator a colour, and a short code for those who cannot tell the colours apart. */
class Feeders {
  static COLOURS = 8;

  constructor(names) {
    this.names = names;
    const counts = { F: 0, G: 0 };
    const letter = (name) => (name.startsWith("Generator.") ? "G" : "F");
    this.codes = new Map(names.map((name) => [name, letter(name) + ++counts[letter(name)]]));
  }

  code(name) {
    return this.codes.get(name) ?? "";
  }

  label(name) {
    return `${this.code(name)} ${format.short(name)}`.trim();
  }

  colour(name) {
    if (!name) return "var(--dead)";
    const index = this.names.indexOf(name);
    return index < 0 ? "var(--supply)" : `var(--feeder-${index % Feeders.COLOURS})`;
  }
}
