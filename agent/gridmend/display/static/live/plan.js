// The plan panel: numbered steps, and the operator's decision.
"use strict";

const STEP_STATES = { pending: "○ pending", approved: "◔ approved", sent: "▶ sent", done: "✓ done", failed: "✕ failed", dropped: "– dropped" };
const GOALS = { isolate: "isolate the fault", restore: "restore", relieve: "relieve a limit", normal: "return to normal", rollback: "roll back a transfer" };

const isAhead = (step) => ["pending", "approved", "sent"].includes(step.state);
const isInhibited = (status, feeder = null) => !!status?.blocks.some(({ kind, device, id }) => kind === "inhibit" && device === feeder && id);
const LONG_WAIT_S = 30;

function stepText({ action, device, value }) {
  const isRelay = device.startsWith("Relay.");
  if (value != null) return `${action} ${device} to ${isRelay ? "group" : "tap"} ${value}`;
  return `${action} ${device}${isRelay && action === "release" ? " back to group 1" : ""}`;
}

/** The way out of a transfer may be to finish it. */
const goalText = ({ goal, steps }) => (goal === "rollback" && steps.every(({ purpose }) => purpose === "transfer") ? "finish a transfer" : GOALS[goal]);

/** By the index of each step that is yet to be sent: its long wait after the step before it, or after `now_s`. */
function longWaits(plan, now_s) {
  const steps = plan?.steps ?? [];
  const waits = steps.map((step, index) => [index, step.at_s - (index && isAhead(steps[index - 1]) ? steps[index - 1].at_s : now_s)]);
  return new Map(waits.filter(([index, wait]) => isAhead(steps[index]) && wait > LONG_WAIT_S));
}

function waitsText(plan, now_s) {
  const waits = [...longWaits(plan, now_s)];
  const each = waits.slice(0, 3).map(([index, wait]) => `step ${index + 1} waits ${format.span(wait)}`);
  return waits.length ? `Once approved, ${each.join(", ")}${waits.length > 3 ? `, and ${waits.length - 3} more wait too` : ""}.` : "";
}

/** The labels that number the plan's steps on the diagram. Load switches get none: there may be hundreds. */
function stepNotes({ status, lockouts }, previewed, grid) {
  const steps = (status?.plan?.steps ?? []).map((step, index) => ({ ...step, index, device: grid.find(step.device)?.name ?? step.device }));
  const wanted = (step) => step.index === previewed || (steps.some(isAhead) && !step.device.startsWith("LoadSwitch."));
  const numbered = d3.groups(steps.filter(wanted), (step) => step.device).map(([device, own]) => ({
    device,
    text: own.map(({ index, action }) => (index === previewed ? `${index + 1} ${action}` : index + 1)).join(", "),
    pill: own.some((step) => (previewed == null ? isAhead(step) : step.index === previewed)) ? "step" : "quiet",
  }));
  return [...lockouts.map((device) => ({ device, text: "lockout", pill: "caution" })), ...numbered];
}

function showPlan(view, previewed, onPreview) {
  const { plan, awaiting } = view.status ?? {};
  const customers = plan?.outage_customers == null ? "" : ` (${format.number(plan.restored_customers)} of ${format.customers(plan.outage_customers)})`;
  const restores = plan?.goal === "restore" ? ` ${format.number(plan.restored_kw)} of ${format.kw(plan.outage_kw)}${customers}` : "";
  const blinks = plan?.blinked_kw ? `, blink ${format.load(plan.blinked_kw, plan.blinked_customers)}` : "";
  const none = view.simulated ? "none. Click a line to fault it." : "none";
  write(d3.select("#goal"), plan ? `${goalText(plan)}${restores}${blinks}` : none);

  const steps = (plan?.steps ?? []).map((step, index) => ({ ...step, index }));
  const items = rows("#steps", "li", steps, ["button"]).attr("class", (step) => step.state);
  const buttons = items.select("button").attr("aria-pressed", (step) => step.index === previewed);
  buttons.on("click", (_, step) => onPreview(step.index === previewed ? null : step.index));
  buttons.attr("title", (step) => `${stepText(step)}. Click to preview it on the diagram.`);
  const waits = awaiting ? longWaits(plan, view.time_s) : new Map();
  const withWait = (step) => stepText(step) + (waits.has(step.index) ? `, after a wait of ${format.span(waits.get(step.index))}` : "");
  const stateText = (step) => {
    if (awaiting?.step === step.index) return "◆ approve?";
    const wait = step.at_s - view.time_s;
    return isAhead(step) && !awaiting && wait > LONG_WAIT_S ? `◷ in ${format.span(wait)}` : STEP_STATES[step.state];
  };
  items.classed("awaiting", (step) => awaiting?.step === step.index);
  buttons.selectChildren().data((step) => [step.index + 1, withWait(step), step.purpose, stateText(step)]).join("span").call(write, (text) => text);
  followProgress(plan, steps.findIndex(isAhead));
  showDecision(view.status);
  write(d3.select("#waits"), waitsText(plan, view.time_s));
}

function showDecision(status) {
  const { plan, awaiting } = status ?? {};
  $("#retry").hidden = !mayPlanAgain(status) || !!awaiting;
  $("#decision").hidden = !awaiting;
  // What has only just appeared takes no approval: the click would be meant for what was there before.
  const offer = awaiting && `${awaiting.plan} ${awaiting.step} ${plan?.steps.length}`;
  if (offer && offer !== showDecision.offer) rest.begin();
  showDecision.offer = offer;
  if (!awaiting) return;
  const cautions = [
    plan?.question && `${plan.question} To approve is to say yes.`,
    plan?.past_limit && pastLimitText(plan.past_limit),
    ...(plan?.warnings ?? []),
  ];
  write(rows("#cautions", "li", cautions.filter(Boolean), []), (text) => `▲ ${text}`);
  write(d3.select("#approve"), BUTTONS.approve(plan));
  write(d3.select("#approve-step"), `Approve step ${awaiting.step + 1}`);
}

const pastLimitText = ({ limit, text }) => `This plan exceeds a ${limit} limit: ${text.replace(/\.$/, "")}.`;

/** Scrolls to the next step when that changes, and otherwise leaves the list where the operator put it. */
function followProgress(plan, next) {
  const place = `${plan?.id} ${next}`;
  if (followProgress.place === place) return;
  followProgress.place = place;
  $("#steps").children[next]?.scrollIntoView({ block: "nearest" });
}

/** The view is the one on the screen at the click, so a plan that changes while the operator is asked is refused. */
async function decide(kind, { status, time_s }, oneStep) {
  const { awaiting, plan } = status;
  if (!awaiting) return;
  const past = kind === "approve" && plan?.past_limit;
  if (past && !(await confirmed(`Go past the limit of ${past.element}`, `${pastLimitText(past)} Every other limit still holds. ${waitsText(plan, time_s)}`.trim()))) return;
  await server.act({ kind, plan: awaiting.plan, ...(oneStep && { step: awaiting.step }), ...(past && { past_limit: past.element }) }, status);
}

$("#steps").addEventListener("keydown", (event) => {
  const neighbour = { ArrowDown: "nextElementSibling", ArrowUp: "previousElementSibling" }[event.key];
  if (!neighbour) return;
  event.preventDefault();
  const button = event.target.closest("li")[neighbour]?.querySelector("button");
  if (button && event.target.ariaPressed === "true") button.click();
  button?.focus();
});
