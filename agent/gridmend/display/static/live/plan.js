// The plan panel: numbered steps, why load stays out, the tags, the blind points, and the operator's decision.
"use strict";

const STEP_STATES = { pending: "○ pending", approved: "◔ approved", sent: "▶ sent", done: "✓ done", failed: "✕ failed", dropped: "– dropped" };
const GOALS = { isolate: "isolate the fault", restore: "restore", relieve: "relieve a limit", normal: "return to normal", rollback: "roll back a transfer" };
const TAG_NAMES = { hot_line: "Hot line", do_not_operate: "Do not operate" };

const UNREAD_MS = 700;

const isAhead = (step) => ["pending", "approved", "sent"].includes(step.state);
const drawnAs = (device) => device.replace(/^Relay\./, "Line."); // a relay stands at its switch
const isInhibited = (status, feeder = null) => !!status?.blocks.some(({ kind, device, id }) => kind === "inhibit" && device === feeder && id);
const blindText = ({ device, quantity, address, cause }) => `${device || "The field"} ${quantity} at ${address}: ${cause}`;
const stepText = ({ action, device, value }) => `${action} ${device}${value == null ? "" : ` to ${device.startsWith("Relay.") ? "group" : "tap"} ${value}`}`;

/** The labels that number the plan's steps on the diagram. Load switches get none: there may be hundreds. */
function stepNotes({ status, lockouts }, previewed) {
  const steps = (status?.plan?.steps ?? []).map((step, index) => ({ ...step, index, device: drawnAs(step.device) }));
  const wanted = (step) => step.index === previewed || (steps.some(isAhead) && !step.device.startsWith("LoadSwitch."));
  const numbered = d3.groups(steps.filter(wanted), (step) => step.device).map(([device, own]) => ({
    device,
    text: own.map(({ index, action }) => (index === previewed ? `${index + 1} ${action}` : index + 1)).join(", "),
    pill: own.some((step) => (previewed == null ? isAhead(step) : step.index === previewed)) ? "step" : "quiet",
  }));
  return [...lockouts.map((device) => ({ device, text: "lockout", pill: "caution" })), ...numbered];
}

function showPlan(view, previewed, { onPreview, onDevice, onSections }) {
  const { plan, awaiting, tags = [], blocks = [], outlook, dead = [], blind = [], blind_count } = view.status ?? {};
  const restores = plan?.goal === "restore" ? ` ${format.number(plan.restored_kw)} of ${format.kw(plan.outage_kw)}` : "";
  const blinks = plan?.blinked_kw ? `, blink ${format.kw(plan.blinked_kw)}` : "";
  const none = view.simulated ? "none. Click a line to fault it." : "none";
  write(d3.select("#goal"), plan ? `${GOALS[plan.goal]}${restores}${blinks}` : none);

  const steps = (plan?.steps ?? []).map((step, index) => ({ ...step, index }));
  const items = rows("#steps", "li", steps, ["button"]).attr("class", (step) => step.state);
  const buttons = items.select("button").attr("aria-pressed", (step) => step.index === previewed);
  buttons.on("click", (_, step) => onPreview(step.index === previewed ? null : step.index));
  buttons.attr("title", (step) => `${stepText(step)}. Click to preview it on the diagram.`);
  const stateText = (step) => {
    if (awaiting?.step === step.index) return "◆ approve?";
    const wait = step.at_s - view.time_s;
    return isAhead(step) && !awaiting && wait > 30 ? `◷ in ${format.span(wait)}` : STEP_STATES[step.state];
  };
  items.classed("awaiting", (step) => awaiting?.step === step.index);
  buttons.selectChildren().data((step) => [step.index + 1, stepText(step), step.purpose, stateText(step)]).join("span").call(write, (text) => text);
  followProgress(plan, steps.findIndex(isAhead));

  const reasons = rows("#reasons", "li", plan?.unserved ?? [], ["button"]).select("button");
  reasons.call(write, (part) => part.text).on("click", (_, part) => onSections(part.sections));
  write(rows("#blocks", "li", blocks, ["button"]).select("button").on("click", (_, { device }) => device && onDevice(device)), ({ text }) => text);
  write(rows("#ahead", "li", [outlook ? `▲ ${outlook}` : plan?.holds?.text].filter(Boolean), []), (text) => text);
  write(rows("#checked", "li", plan?.checked ?? [], []), (text) => `Checked: ${text}`);
  write(rows("#unchecked", "li", plan?.unchecked ?? [], []), (text) => `Not checked: ${text}`);
  const held = rows("#held", "li", dead.filter(({ release }) => release), ["button"]).select("button");
  held.on("click", (_, { section }) => onSections([section]));
  write(held, ({ section, kw, why, release }) => `${section}, ${format.kw(kw)}: ${why}. To release it: ${release}.`);
  d3.select("#blind").attr("aria-label", `Points with no good value: ${blind_count}`);
  write(rows("#blind", "li", blind, ["button"]).select("button").on("click", (_, { device }) => device && onDevice(device)), blindText);
  const tagged = rows("#tags", "li", tags, ["button"]).select("button").on("click", (_, tag) => onDevice(tag.device));
  write(tagged, (tag) => `${TAG_NAMES[tag.tag]}: ${tag.device}, by ${tag.operator}${tag.note && `. ${tag.note}`}`);

  $("#decision").hidden = !awaiting;
  const offer = awaiting && `${awaiting.plan} ${steps.length}`;
  if (decide.offer !== offer) Object.assign(decide, { offer, since: performance.now() });
  if (awaiting) write(d3.select("#approve-step"), `Approve step ${awaiting.step + 1}`);
}

/** Scrolls to the next step when that changes, and otherwise leaves the list where the operator put it. */
function followProgress(plan, next) {
  const place = `${plan?.id} ${next}`;
  if (followProgress.place === place) return;
  followProgress.place = place;
  $("#steps").children[next]?.scrollIntoView({ block: "nearest" });
}

/** A plan that has only just appeared takes no approval: the click would be meant for the one before it. */
const planIsNew = () => performance.now() - decide.since < UNREAD_MS;

function decide(kind, view, oneStep) {
  const { awaiting } = view.status;
  if (!awaiting) return;
  const action = { kind, plan: awaiting.plan, ...(oneStep && { step: awaiting.step }) };
  return server.act(action, view.status);
}

$("#steps").addEventListener("keydown", (event) => {
  const neighbour = { ArrowDown: "nextElementSibling", ArrowUp: "previousElementSibling" }[event.key];
  if (!neighbour) return;
  event.preventDefault();
  const button = event.target.closest("li")[neighbour]?.querySelector("button");
  if (button && event.target.ariaPressed === "true") button.click();
  button?.focus();
});
