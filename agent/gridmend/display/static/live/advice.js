// The agent's remedies, in the names of this page's own buttons.
"use strict";

const TAG_NAMES = { hot_line: "Hot line", do_not_operate: "Do not operate" };
const FEEDER_MODES = { auto: "as the area", advisory: "advisory", help: "only gives help", off: "off" };
const BUTTONS = {
  sound: "Declare sound",
  working: "Declare working",
  repair: "Repair",
  untag: "Remove tag",
  uninhibit: "Lift the feeder's inhibit",
  feederMode: (mode) => `Feeder: ${FEEDER_MODES[mode]}`,
  approve: (plan) => (plan?.past_limit ? "Approve past the limit" : "Approve plan"),
};

const isSection = (name, grid) => grid.sections.some((section) => section.name === name);

/** A section is declared sound, and so is a line with a switch at each end. Any other device is declared working. */
const clearButton = (name, status, grid) => (isSection(name, grid) || status.suspect.includes(name) ? BUTTONS.sound : BUTTONS.working);

/** The faults that this console made in a section, or on a line. Only a repair ends one. */
function ownFaults(name, { picture }, grid) {
  const isThere = (line) => line === name || (grid.find(line).sections ?? [grid.find(line).section]).some((section) => grid.sections[section].name === name);
  return picture.faults.filter(isThere);
}

/** `{text, device}`: what to do, and the device whose card has the button. */
function advice({ action, device, holder, text }, view, grid) {
  const { status } = view;
  const onCard = (name, button) => ({ text: `click ${name} and press “${button}”`, device: name });
  switch (action) {
    case "clear": {
      const [fault] = ownFaults(device, view, grid);
      if (fault) return onCard(fault, BUTTONS.repair);
      const button = clearButton(device, status, grid);
      return { device, text: `once ${device} is known to ${button === BUTTONS.sound ? "be sound" : "work"}, click it and press “${button}”` };
    }
    case "untag":
      return { device, text: `once ${holder} is clear, ${onCard(device, BUTTONS.untag).text}` };
    case "uninhibit":
      return device ? onCard(device, BUTTONS.uninhibit) : { text: "press “Inhibited”" };
    case "feeder_mode":
      return onCard(device, BUTTONS.feederMode("auto"));
    case "mode":
      return { text: mayPlanAgain(status) ? "press “Plan again”" : "press “Advisory” or “Auto”" };
    case "approve":
      return { text: `press “${BUTTONS.approve(status.plan)}”` };
    default:
      return { text: `it needs ${text}` };
  }
}

/** In shadow mode or after a stop, the mode's own buttons are the way on. */
const mayPlanAgain = (status) => !!status?.gave_up && !status.stopped && status.mode !== "shadow";

/** The agent's alarm for a plan that exceeds a limit names a command, and this page has a button for it. */
const withButtons = (text) => text.replace(/run "gridmend approve [^"]*--past-limit [^"]*"/, `press “${BUTTONS.approve({ past_limit: true })}”`);
