// The card for whatever is selected on the diagram: what is known of it, and what can be done to it.
"use strict";

const relayAt = (name, grid) => Object.keys(grid.relays).find((relay) => grid.relays[relay].switch === name);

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
    ["Its load", format.load(kw, customers)],
  ];
}

function deviceFacts(target, view, grid, { status = {}, measurement = {}, loading, rated } = {}) {
  const [on, off] = { generator: ["forms an island", "not started"], source: ["has supply", "no supply"] }[target.kind] ?? ["closed", "open"];
  const flags = { lockout: "lockout", reclosing: "reclosing", moving: "moving", local: "local control", fault_flag: "fault flag", held: "held" };
  const phases = (values, write) => values?.length && values.map(write).join("  ");
  const relay = relayAt(target.name, grid);
  const side = (section) => grid.feeders.code(view.picture.fed[section]) || (view.picture.fed[section] ? "live" : "dead");
  return [
    ["Position", status.closed != null && `${status.closed ? on : off}${status.quality === "good" ? "" : ` (${status.quality} quality)`}`],
    ["Fuse", target.fuse && (view.picture.open.includes(target.name) ? "blown" : "whole, as far as is known")],
    ["Normally", target.kind === "switch" && `${target.tie ? "open" : "closed"}${target.locked && !target.fuse ? ", locked" : ""}, ${target.phases}-phase`],
    ["Sides", target.sections?.map(side).join(" | ")],
    ["Relay", relay && groupText(relay, view, grid)],
    ["Blocks", grid.feeders.code(target.name) && target.kind !== "generator" && blocksOn(target.name, view.status, grid).join(", ")],
    ["Tags", view.status?.tags.filter(({ device }) => grid.find(device) === target).map(tagText).join("\n")],
    ["Tap", status.tap != null && String(status.tap)],
    ["Signals", Object.keys(flags).filter((flag) => status[flag]).map((flag) => flags[flag]).join(", ")],
    ["Power", measurement.kw != null && format.kw(measurement.kw) + (measurement.kvar == null ? "" : `, ${format.number(measurement.kvar)} kvar`)],
    ["Current, A", phases(measurement.amps, format.number)],
    ["Loading", loading != null && format.percent(loading) + (rated === target.name ? "" : ` of the rating of ${rated}`)],
    ["Voltage, pu", phases(measurement.v_pu, format.pu)],
    ["Out of use", [target.name, relay].map((name) => view.status?.unavailable[name]).filter(Boolean).join(". ")],
    ["Blind", view.status?.blind.filter(({ device }) => device === target.name).map(blindText).join(". ")],
  ];
}

function facts(target, view, grid, live) {
  const { name, kv, kw, customers } = grid.buses;
  if (target.kind === "bus")
    return [["Base", `${kv[target.bus]} kV to neutral`], ["Load", format.load(kw[target.bus], customers[target.bus])], ...sectionFacts(target.section, view, grid)];
  return [
    ["Buses", target.buses?.map((bus) => name[bus]).join(" → ") ?? name[target.bus]],
    ...deviceFacts(target, view, grid, live),
    ...(target.kind === "switch" ? [] : sectionFacts(target.section, view, grid)),
  ];
}

function feederChoices(feeder, status) {
  const now = status.blocks.find(({ kind, device }) => kind === "mode" && device === feeder)?.mode ?? "auto";
  const ask = "The agent may then do more on this feeder.";
  const modes = Object.keys(FEEDER_MODES).filter((mode) => mode !== now);
  return [
    isInhibited(status, feeder)
      ? { label: BUTTONS.uninhibit, action: { kind: "uninhibit", feeder }, ask }
      : { label: "Inhibit the feeder", action: { kind: "inhibit", feeder } },
    ...modes.map((mode) => ({ label: BUTTONS.feederMode(mode), action: { kind: "feeder_mode", feeder, mode }, ask: now !== "auto" && mode !== "off" && ask })),
  ];
}

/** Each tag has a button of its own. Where there are several, its holder and its note tell them apart. */
function untagChoices(target, status, grid) {
  const placed = status.tags.filter(({ device }) => grid.find(device) === target);
  return placed.map(({ device, tag, operator, note, id }) => ({
    key: id,
    label: `${BUTTONS.untag}: ${TAG_NAMES[tag].toLowerCase()}${placed.length > 1 ? `, of ${operator}${note && `, “${format.clip(note, 40)}”`}` : ""}`,
    action: { kind: "untag", device, tag, holder: operator, tag_id: id },
    ask: `${note && `Its note is “${note}”. `}Is everybody who works under this tag of ${operator} clear? The agent may then operate or energize it.`,
  }));
}

/** Whatever the agent's remedies would have cleared here, and a device that it will not command. */
function clearChoices(target, view, grid) {
  const { status } = view;
  const named = [...status.dead, ...status.out].flatMap(({ remedies }) => remedies).filter(({ action }) => action === "clear").map(({ device }) => device);
  const heldInWords = status.dead.filter(({ remedies, release }) => !remedies.length && release.includes("gridmend clear")).map(({ section }) => section);
  const wanted = new Set([...named, ...heldInWords, ...status.suspect, ...Object.keys(status.unavailable)]);
  const section = grid.sections[target.section].name;
  const isInSection = ["line", "bus"].includes(target.kind) || grid.find(section) === target;
  const names = new Set([isInSection ? section : target.name, target.kind !== "line" && target.name, relayAt(target.name, grid)]);
  return [...names].filter((name) => wanted.has(name) && !view.picture.faults.includes(target.name)).map((name) => {
    const label = clearButton(name, status, grid);
    const what = isSection(name, grid) ? "section" : "line";
    const ask = label === BUTTONS.sound ? `Is this ${what} repaired, and everybody clear? The agent may then energize it.` : `Does ${name} work again? This releases no section.`;
    return { key: name, label: name in grid.relays ? `${label}: relay` : label, action: { kind: "clear", device: name }, ask };
  });
}

/** `ask` marks an action that lets the agent do more, and says what. */
function choices(target, view, grid) {
  const { kind, fuse, name: device, section, sections = [section] } = target;
  const { status, simulated, picture } = view;
  const isBranch = (kind === "line" || kind === "switch") && !device.startsWith("Reactor.");
  const faulted = sections.some((index) => picture.faulted.includes(index));
  const tagChoice = (tag) => ({ label: `Tag: ${TAG_NAMES[tag].toLowerCase()}`, action: { kind: "tag", device, tag } });
  return [
    status && (kind === "source" || (kind === "switch" && grid.feeders.code(device))) && feederChoices(device, status),
    simulated && isBranch && !picture.faults.includes(device) && { label: "Fault", action: { kind: "fault", device }, style: "danger" },
    simulated && isBranch && (faulted || !picture.fed[section] || picture.faults.includes(device)) && { label: BUTTONS.repair, action: { kind: "repair", device } },
    status && isBranch && tagChoice("hot_line"),
    status && !fuse && !["line", "bus", "source"].includes(kind) && tagChoice("do_not_operate"),
    status && untagChoices(target, status, grid),
    status && clearChoices(target, view, grid),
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
  rows("#details .actions", "button", offered, [], ({ key, label }) => `${target.name} ${key ?? label}`)
    .attr("class", ({ style }) => `acts ${style ?? ""}`)
    .attr("aria-disabled", rest.timer && rest.card === target.name ? true : null)
    .call(write, ({ label }) => label)
    .on("click", async (_, { label, action, ask }) => {
      if (ask && !(await confirmed(`${label}, on ${target.name}`, ask))) return;
      if (action.kind !== "tag") return server.act(action, view.status);
      const note = $("#note").value;
      if ((await server.act({ ...action, note }, view.status)) && $("#note").value === note) $("#note").value = "";
    });
}
