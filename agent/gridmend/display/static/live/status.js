// The header and the situation panel: connections, mode, phase, figures and feeders.
"use strict";

const LINK_SIGNS = { live: "●", waiting: "○", stale: "▲", lost: "✕" };
const PHASES = {
  starting: ["Starting", "calm"],
  standby: ["Standby", "calm"],
  watching: ["Watching", "calm"],
  locating: ["Locating", "busy"],
  isolating: ["Isolating", "busy"],
  planning: ["Planning", "busy"],
  approval: ["Needs approval", "caution"],
  executing: ["Switching", "busy"],
  waiting: ["Waiting", "busy"],
  stopped: ["Stopped", "alarm"],
  blocked: ["Blocked", "alarm"],
};

/** The worst thing that is wrong with the way from the field to this page, or null. */
function linkTrouble(view, lostSince) {
  const silence = ({ age_s }) => `Nothing heard for ${format.span(age_s)}.`;
  if (lostSince && $("#token").open) return "Nothing can be shown without the token.";
  if (lostSince) return `No connection to the console since ${d3.timeFormat("%H:%M:%S")(lostSince)}. This picture is frozen.`;
  if (!view.broker) return "The console has lost the broker. This picture is frozen.";
  const { field, agent } = view.links;
  if (field.state === "waiting") return "Waiting for the field. This is the model's normal state, not a measured one.";
  if (field.state !== "live") return `${field.state === "lost" ? "The field has left the bus" : "Field data is stale"}. ${silence(field)}`;
  if (agent.state === "waiting") return "No agent is on the bus. Nothing will be restored.";
  if (agent.state !== "live") return `${agent.state === "lost" ? "The agent has left the bus" : "The agent is silent"}. ${silence(agent)} Its plan, tags and mode are stale.`;
  return null;
}

function showLinks(view, lostSince) {
  const reached = !lostSince && view.broker;
  const links = [
    ["Broker", reached ? "live" : "lost"],
    [view?.simulated ? "Simulator" : "Field", reached ? view.links.field.state : "stale"],
    ["Agent", reached ? view.links.agent.state : "stale"],
  ];
  rows("#links", "li", links, []).attr("class", ([, state]) => state).call(write, ([name, state]) => `${LINK_SIGNS[state]} ${name} ${state}`);
  const trouble = linkTrouble(view, lostSince);
  const blindness = view?.status?.problems.find((problem) => problem !== view.status.text);
  const warning = trouble ?? (blindness && `The agent is partly blind: ${blindness}.`);
  d3.select("#banner").attr("hidden", warning ? null : true).call(write, warning ? `▲ ${warning}` : "");
  d3.select("body").classed("field-stale", links[1][1] !== "live").classed("agent-stale", links[2][1] !== "live");
  // Stop stays in reach whatever is wrong: it can do no harm.
  d3.selectAll("#modes button, #plan-again").property("disabled", links[2][1] !== "live");
  d3.selectAll("#decision button").property("disabled", !!trouble);
}

function showStatus(view, grid, onDevice) {
  const { status, now } = view;
  write(d3.select("#clock"), format.clock(view.time_s));
  $("#unlock").hidden = view.may_act;
  d3.selectAll("#modes button").attr("aria-pressed", function () {
    return !!status && !status.stopped && status.mode === this.dataset.mode;
  });
  d3.select("#stop").attr("aria-pressed", !!status?.stopped).call(write, status?.stopped ? "■ Stopped" : "■ Stop");
  d3.select("#inhibit").attr("aria-pressed", isInhibited(status)).call(write, isInhibited(status) ? "Inhibited" : "Inhibit");
  const [word, tone] = PHASES[status?.phase] ?? ["No agent", "calm"];
  d3.select("#phase b").attr("class", tone).call(write, word);
  write(d3.select("#phase span"), withButtons(status?.text ?? ""));
  document.title = `${word} · Gridmend`;

  const low = now?.v_min_pu != null && now.v_min_pu < grid.limits.v_min - 0.001;
  const figures = [
    ["Served, kW", now && format.number(now.served_kw), now?.served_customers],
    ["Out, kW", now && format.number(now.out_kw), now?.out_customers, now?.out_kw > 0],
    ["Restored, kW", status && format.number(status.restored_kw), status?.restored_customers],
    ["Lowest, pu", now?.v_min_pu && `${low ? "▼" : ""}${format.pu(now.v_min_pu)}`, null, low],
  ];
  const cells = rows("#figures", "div", figures, ["dt", "dd", "small"]).classed("caution", ([, , , attention]) => attention);
  write(cells.select("dt"), ([name]) => name);
  write(cells.select("dd"), ([, value]) => value ?? "–");
  write(cells.select("small"), ([, , customers]) => (customers == null ? "" : format.customers(customers)));
  showFeeders(view, grid, onDevice);
}

/** The blocks on a feeder, in a word or two each: those of the area, of its substation, and of any switch on it. */
function blocksOn(feeder, status, grid) {
  const supplies = (name) => (grid.find(name)?.sections ?? []).map((section) => grid.normal.fed[section]);
  const covers = ({ device }) => !device || device === feeder || supplies(feeder).includes(device) || (!grid.feeders.code(device) && supplies(device).includes(feeder));
  const words = { inhibit: () => "inhibited", hot_line: () => "hot-line tag", mode: ({ mode }) => `mode: ${FEEDER_MODES[mode]}` };
  return [...new Set((status?.blocks ?? []).filter((block) => block.kind in words && covers(block)).map((block) => words[block.kind](block)))];
}

/** A bar's full width is 125% of the rating, with a tick at the limit. The cold-load part is hatched. */
function showFeeders({ now, picture, status }, grid, onDevice) {
  const { feeders, limits } = grid;
  const shown = feeders.names.filter((name) => !name.startsWith("Generator.") || picture.started.includes(name));
  const items = shown.map((name) => ({ name, ...now?.feeders[name] }));
  const all = rows("#feeders", "li", items, ["button"], ({ name }) => name).select("button").on("click", (_, { name }) => onDevice(name));
  all.selectChildren().data(["code", "name", "gauge", "share", "kw", "blocks"]).join("span").attr("class", (part) => part);
  const over = ({ loading }) => loading > limits.loading + 0.005;
  const width = (share) => `${Math.min(100, Math.max(0, (80 * share) / limits.loading || 0))}%`;
  const coldShare = ({ kw, cold_kw }) => (kw > 0 ? cold_kw / kw : 0);
  all.style("--feeder", ({ name }) => feeders.colour(name)).classed("over", over);
  all.style("--warm", (item) => width(item.loading * (1 - coldShare(item)))).style("--all", ({ loading }) => width(loading));
  write(all.select(".code"), ({ name }) => feeders.code(name));
  write(all.select(".name").attr("title", ({ name }) => name), ({ name }) => format.short(name));
  all.select(".gauge").attr("title", ({ cold_kw }) => `Cold load: ${format.kw(cold_kw ?? 0)}`);
  write(all.select(".share"), (item) => (item.loading == null ? "" : `${over(item) ? "▲" : ""}${format.percent(item.loading)}`));
  write(all.select(".kw"), ({ kw }) => (kw == null ? "–" : format.kw(kw)));
  write(all.select(".blocks"), ({ name }) => (name.startsWith("Generator.") ? "" : blocksOn(name, status, grid).join(" · ")));
}
