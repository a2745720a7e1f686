// The lists around the plan: why load is out, blocks, tags, relay groups, blind points and what was checked.
"use strict";

const blindText = ({ device, quantity, address, cause }) => `${device || "The field"} ${quantity} at ${address}: ${cause}`;
const tagText = ({ tag, device, operator, note }) => `${TAG_NAMES[tag]}: ${device}, by ${operator}${note && `. ${note}`}`;
const capitalized = (text) => text.replace(/^./, (letter) => letter.toUpperCase());

function groupText(relay, { groups }, grid) {
  return groups[relay] ? `group ${groups[relay]} of ${grid.relays[relay].groups}` : "its group is not reported";
}

/** Each item is `{text, sections, remedies}`. Its text shows the place, and each remedy opens the card with its button. */
function showWithAdvice(list, items, view, grid, { onDevice, onSections }) {
  const lines = rows(list, "li", items, ["button", "div.advice"]);
  write(lines.select("button").on("click", (_, { sections }) => onSections(sections)), ({ text }) => text);
  const hints = lines.select(".advice").selectChildren().data(({ remedies }) => remedies.map((remedy) => advice(remedy, view, grid))).join("button");
  hints.property("disabled", ({ device }) => !device).on("click", (_, { device }) => onDevice(device));
  write(hints, ({ text }, index) => `${index ? `And ${text}` : capitalized(text)}.`);
}

function showRemarks(view, grid, go) {
  const { plan, out = [], tags = [], blocks = [], outlook, dead = [], blind = [], blind_count, served_customers } = view.status ?? {};
  // An agent of an earlier release says why only in its plan, and gives its advice only in words.
  const parts = served_customers == null ? (plan?.unserved ?? []) : out;
  const remediesOf = ({ remedies, release }) => (remedies.length ? remedies : [{ action: "field", text: release }]);
  const isHindered = parts.some(({ remedies = [] }) => remedies.some(({ action }) => action !== "approve"));
  $("#outage").hidden = !parts.length;
  write(d3.select("#outage small"), [parts.length > 1 && `${parts.length} parts`, isHindered && "with the way clear, limits still apply"].filter(Boolean).join(" · "));
  showWithAdvice("#reasons", parts, view, grid, go);
  const held = dead.filter(({ release }) => release).map((one) => ({
    text: `${one.section}, ${format.load(one.kw, one.customers)}: ${one.why}.`, sections: [one.section], remedies: remediesOf(one),
  }));
  showWithAdvice("#held", held, view, grid, go);

  const listDevices = (list, items, text) => write(rows(list, "li", items, ["button"]).select("button").on("click", (_, { device }) => device && go.onDevice(device)), text);
  const listTexts = (list, texts) => write(rows(list, "li", texts, []).attr("class", "plain"), (text) => text);
  listDevices("#blocks", blocks, ({ text }) => text);
  listDevices("#tags", tags, tagText);
  listDevices("#blind", blind, blindText);
  d3.select("#blind").attr("aria-label", `Points with no good value: ${blind_count}`);
  listTexts("#warnings", view.status?.awaiting ? [] : (plan?.warnings ?? [])); // until then, they are beside the buttons
  listTexts("#ahead", [outlook ? `▲ ${outlook}` : plan?.holds?.text].filter(Boolean));
  listTexts("#checked", (plan?.checked ?? []).map((text) => `Checked: ${text}`));
  listTexts("#unchecked", (plan?.unchecked ?? []).map((text) => `Not checked: ${text}`));

  const relays = d3.sort(Object.keys(grid.relays), (relay) => !(view.groups[relay] > 1)).map((device) => ({ device }));
  const counts = d3.rollups(relays, (alike) => alike.length, ({ device }) => view.groups[device]);
  $("#relays").hidden = !relays.length;
  write(d3.select("#relays summary"), `Relays: ${counts.map(([group, count]) => `${count} ${group ? `in group ${group}` : "not reported"}`).join(", ")}`);
  listDevices("#relays ul", relays, ({ device }) => `${device}: ${groupText(device, view, grid)}`);
}
