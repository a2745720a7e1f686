// The card for whatever is selected on the diagram: what is known of it, and what can be done to it.
"use strict";

const deadEntry = (section, status, grid) => status?.dead.find((dead) => dead.section === grid.sections[section].name);

function sectionFacts(section, { picture }, grid) {
  const [fed, { name, kw, customers }] = [picture.fed[section], grid.sections[section]];
  const states = [
    picture.faulted.includes(section) && "faulted",
    picture.tagged.includes(section) && "tagged",
    fed ? `fed by ${grid.feeders.label(fed)}` : "dead",
    picture.started.includes(fed) && "island",
    picture.partial.includes(section) && "some phases only",
  ];
  return [
    ["State", states.filter(Boolean).join(", ")],
    ["Section", name],
    ["Its load", `${format.kw(kw)}, ${format.number(customers)} customers`],
  ];
}

function deviceFacts(target, view, grid, { status = {}, measurement = {}, loading } = {}) {
  const [on, off] = { generator: ["forms an island", "not started"], source: ["has supply", "no supply"] }[target.kind] ?? ["closed", "open"];
  const flags = { lockout: "lockout", reclosing: "reclosing", moving: "moving", local: "local control", fault_flag: "fault flag", held: "held" };
  const phases = (values, write) => values?.length && values.map(write).join("  ");
  const side = (section) => grid.feeders.code(view.picture.fed[section]) || (view.picture.fed[section] ? "live" : "dead");
  return [
    ["Position", status.closed != null && `${status.closed ? on : off}${status.quality === "good" ? "" : ` (${status.quality} quality)`}`],
    ["Fuse", target.fuse && (view.picture.open.includes(target.name) ? "blown" : "whole, as far as is known")],
    ["Normally", target.kind === "switch" && `${target.tie ? "open" : "closed"}${target.locked && !target.fuse ? ", locked" : ""}, ${target.phases}-phase`],
    ["Sides", target.sections?.map(side).join(" | ")],
    ["Tap", status.tap != null && String(status.tap)],
    ["Signals", Object.keys(flags).filter((flag) => status[flag]).map((flag) => flags[flag]).join(", ")],
    ["Power", measurement.kw != null && format.kw(measurement.kw) + (measurement.kvar == null ? "" : `, ${format.number(measurement.kvar)} kvar`)],
    ["Current, A", phases(measurement.amps, format.number)],
    ["Loading", loading != null && format.percent(loading)],
    ["Voltage, pu", phases(measurement.v_pu, format.pu)],
    ["Out of use", view.status?.unavailable[target.name]],
    ["Blind", view.status?.blind.filter(({ device }) => device === target.name).map(blindText).join(". ")],
  ];
}

function facts(target, view, grid, live) {
  const { name, kv, kw } = grid.buses;
  if (target.kind === "bus")
    return [["Base", `${kv[target.bus]} kV to neutral`], ["Load", format.kw(kw[target.bus])], ...sectionFacts(target.section, view, grid)];
  return [
    ["Buses", target.buses?.map((bus) => name[bus]).join(" → ") ?? name[target.bus]],
    ...deviceFacts(target, view, grid, live),
    ...(target.kind === "switch" ? [] : sectionFacts(target.section, view, grid)),
  ];
}

const FEEDER_MODES = { auto: "as the area", advisory: "advisory", help: "only gives help", off: "off" };

function feederChoices(feeder, status) {
  const now = status.blocks.find(({ kind, device }) => kind === "mode" && device === feeder)?.mode ?? "auto";
  const ask = "The agent may then do more on this feeder.";
  const modes = Object.entries(FEEDER_MODES).filter(([mode]) => mode !== now);
  return [
    isInhibited(status, feeder)
      ? { label: "Lift the feeder's inhibit", action: { kind: "uninhibit", feeder }, ask }
      : { label: "Inhibit the feeder", action: { kind: "inhibit", feeder } },
    ...modes.map(([mode, words]) => ({ label: `Feeder: ${words}`, action: { kind: "feeder_mode", feeder, mode }, ask: now !== "auto" && mode !== "off" && ask })),
  ];
}

/** `ask` marks an action that lets the agent do more, and says what. */
function choices({ kind, fuse, name: device, section, sections = [section] }, { status, simulated, picture }, grid) {
  const isBranch = (kind === "line" || kind === "switch") && !device.startsWith("Reactor.");
  const faulted = sections.some((index) => picture.faulted.includes(index));
  const tagChoices = (tag) => {
    const name = TAG_NAMES[tag].toLowerCase();
    const holders = new Set(status.tags.filter((placed) => placed.device === device && placed.tag === tag).map(({ operator }) => operator));
    const lift = (holder) => ({
      label: `Remove tag: ${name}${holders.size > 1 ? `, of ${holder}` : ""}`,
      action: { kind: "untag", device, tag, holder },
      ask: `Is everybody who works under ${holder} clear? The agent may then operate or energize it.`,
    });
    return [...[...holders].map(lift), { label: `Tag: ${name}`, action: { kind: "tag", device, tag } }];
  };
  const isHeld = ["line", "bus"].includes(kind) && deadEntry(section, status, grid)?.release.includes("gridmend clear");
  const clear = isHeld
    ? { label: "Declare sound", action: { kind: "clear", device: kind === "bus" ? grid.sections[section].name : device }, ask: "Is this section repaired, and everybody clear? The agent may then energize it." }
    : status?.suspect.includes(device)
      ? { label: "Declare sound", action: { kind: "clear", device }, ask: "Is this line repaired, and everybody clear? The agent may then energize it." }
      : { label: "Declare working", action: { kind: "clear", device }, ask: "Does the device work again? This releases no section." };
  return [
    status && kind === "switch" && grid.feeders.names.includes(device) && feederChoices(device, status),
    simulated && isBranch && !picture.faults.includes(device) && { label: "Fault", action: { kind: "fault", device }, style: "danger" },
    simulated && isBranch && (faulted || !picture.fed[section] || picture.faults.includes(device)) && { label: "Repair", action: { kind: "repair", device } },
    status && isBranch && tagChoices("hot_line"),
    status && !fuse && !["line", "bus", "source"].includes(kind) && tagChoices("do_not_operate"),
    status && ((isHeld && !picture.faults.includes(device)) || device in status.unavailable || (kind === "switch" && status.suspect.includes(device))) && clear,
  ].flat().filter(Boolean);
}

function showDetails(target, view, grid, live) {
  const card = d3.select("#details").attr("hidden", target ? null : true);
  if (!target) return;
  write(card.select(".kind"), target.name.startsWith("Transformer.") && target.kind === "line" ? "transformer" : target.fuse ? "fuse" : target.kind);
  write(card.select("h2"), target.name);
  const lines = rows("#details dl", "div", facts(target, view, grid, live).filter(([, value]) => value), ["dt", "dd"]);
  write(lines.select("dt"), ([name]) => name);
  write(lines.select("dd"), ([, value]) => value);
  const offered = choices(target, view, grid);
  $("#note").hidden = !offered.some(({ action }) => action.kind === "tag");
  rows("#details .actions", "button", offered, [], ({ label }) => label)
    .attr("class", ({ style }) => style)
    .call(write, ({ label }) => label)
    .on("click", async (_, { label, action, ask }) => {
      if (ask && !(await confirmed(`${label}, on ${target.name}`, ask))) return;
      await server.act(action.kind === "tag" ? { ...action, note: $("#note").value } : action, view.status);
      $("#note").value = "";
    });
}
