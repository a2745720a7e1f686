// Which symbols and labels a state calls for, the most important first. `symbols.js` places them.
"use strict";

function alarmMarks(grid, picture, tags) {
  const known = picture.faults.map((name) => grid.devices.get(name)).filter(Boolean);
  const explained = new Set(known.flatMap((target) => target.sections ?? [target.section]));
  const alarm = { symbol: "fault", pill: "alarm", vital: true };
  return [
    ...known.map((target) => ({ ...alarm, key: `fault ${target.name}`, at: target.at, target, label: `Fault ${format.short(target.name)}` })),
    ...picture.faulted
      .filter((section) => !explained.has(section))
      .map((section, index) => ({
        ...alarm,
        key: `fault ${section}`,
        at: grid.centre(section),
        target: grid.find(grid.sections[section].name),
        label: "Faulted section",
        vital: index < 3, // a wide suspect area must not bury the diagram
        labelZoom: index < 3 ? 0 : 4,
      })),
    ...tags
      .map((tag) => ({ ...tag, target: grid.find(tag.device) }))
      .filter(({ target }) => target)
      .map(({ device, text, target }) => ({ key: `tag ${text} ${device}`, at: target.at, target, symbol: "tag", label: text, pill: "caution", vital: true })),
  ];
}

function deviceMarks(grid, picture, notes, doubtful) {
  const { feeders } = grid;
  const [open, shed, noted] = [new Set(picture.open), new Set(picture.shed), new Map(notes.map((note) => [note.device, note]))];
  const looks = {
    switch({ name, tie }) {
      const position = open.has(name) ? "open" : "closed";
      if (doubtful.includes(name)) return { symbol: "doubtful", vital: true };
      if (open.has(name) !== tie) return { symbol: `newly-${position}`, vital: true };
      if (feeders.code(name)) return { symbol: position, vital: true };
      return { symbol: position, vital: tie, labelZoom: grid.switches.length < 30 ? 0 : tie ? 1.5 : 3, rank: tie ? 1 : 2 };
    },
    source: ({ name }) => ({ symbol: "source", vital: true, label: picture.lost.includes(name) ? "No supply" : null, pill: "alarm" }),
    generator: ({ name }) =>
      picture.started.includes(name)
        ? { symbol: "started", vital: true, label: `${feeders.code(name)} island`, pill: "feeder", colour: feeders.colour(name) }
        : { symbol: "generator", vital: true, label: feeders.code(name) },
    "load switch": ({ name }) => (shed.has(name) ? { symbol: "shed", labelZoom: 6, rank: 1 } : { symbol: "place", zoom: Infinity }),
    regulator: () => ({ symbol: "regulator", zoom: 2, labelZoom: 5, rank: 3 }),
    capacitor: () => ({ symbol: "capacitor", zoom: 2, labelZoom: 5, rank: 3 }),
  };
  const marks = [...grid.switches, ...grid.sites].map((target) => {
    const { name, at, kind } = target;
    const fed = (target.sections ?? [target.section]).map((section) => picture.fed[section]).findLast(Boolean);
    const mark = { key: name, at, target, label: format.short(name), colour: feeders.colour(fed), rank: 0, ...looks[kind](target) };
    const note = noted.get(name);
    const words = [note?.text, picture.groups[name] && `group ${picture.groups[name]}`].filter(Boolean).join(" · ");
    if (words) return { ...mark, label: [feeders.code(name), words].filter(Boolean).join(": "), pill: note?.pill ?? "quiet", vital: true, zoom: 0, labelZoom: 0, rank: -1 };
    if (kind === "switch" && feeders.code(name)) return { ...mark, label: feeders.code(name), pill: "feeder", colour: feeders.colour(name) };
    return mark;
  });
  return d3.sort(marks, (mark) => mark.rank);
}

/** Says in words what a change of colour says: who now feeds each part that has moved. Then the buses' names. */
function nameMarks(grid, picture) {
  const moved = d3.range(grid.sections.length).filter((s) => picture.fed[s] && picture.fed[s] !== grid.normal.fed[s] && grid.sections[s].kw);
  const parts = d3.flatGroup(moved, (section) => picture.fed[section], (section) => grid.normal.fed[section]);
  const chips = parts.filter(([feeder]) => !picture.started.includes(feeder)).map(([feeder, normal, sections]) => ({
    key: `moved ${feeder} ${normal}`,
    at: grid.centre(d3.greatest(sections, (section) => grid.sectionBuses.get(section).length)),
    symbol: "place",
    target: grid.devices.get(feeder),
    label: `on ${grid.feeders.code(feeder) || format.short(feeder)}`,
    pill: "feeder",
    colour: grid.feeders.colour(feeder),
    vital: true,
  }));
  const primary = grid.busTargets.filter(({ bus }) => grid.buses.kv[bus] >= 1);
  const buses = primary.length ? primary : grid.busTargets;
  const zoom = Math.sqrt(buses.length / 40); // at which about 40 are on screen
  const names = buses.map((target) => ({
    key: `bus ${target.name}`,
    at: target.at,
    symbol: "place",
    label: target.name,
    colour: grid.feeders.colour(picture.fed[target.section]),
    zoom,
    target,
  }));
  return [...chips, ...names];
}
