// Talking to the console's server, and the token that actions need.
"use strict";

const $ = (selector) => document.querySelector(selector);

const server = {
  TIMEOUT_MS: 8000,
  SEEN_VALID_S: 120,

  /** Moves a token out of the address, so that it stays out of the history and of screenshots. */
  adoptToken() {
    const [, token] = location.hash.match(/^#token=(.+)$/) ?? [];
    if (!token) return;
    sessionStorage.setItem("token", token);
    history.replaceState(null, "", location.pathname);
  },

  askForToken() {
    if (!$("#token").open) $("#token").showModal();
  },

  async request(path, options = {}) {
    const token = (sessionStorage.getItem("token") ?? "").replace(/[^!-~]/g, "");
    const headers = { Authorization: `Bearer ${token}`, "Content-Type": "application/json" };
    const response = await fetch(`api/${path}`, { ...options, headers, signal: AbortSignal.timeout(this.TIMEOUT_MS) });
    if (response.status === 401) this.askForToken();
    const body = await response.json();
    if (!response.ok) throw Object.assign(new Error(body.detail), { status: response.status });
    return body;
  },

  /** `status` is the one that the operator was looking at. The agent refuses the action if that is out of date. */
  async act(action, status) {
    const seen = status && { session: status.session, sequence: status.sequence, expires_s: status.time_s + this.SEEN_VALID_S };
    rest.begin(this.TIMEOUT_MS);
    try {
      const { accepted, text } = await this.request("actions", { method: "POST", body: JSON.stringify({ ...action, seen }) });
      toast(text, accepted);
      return accepted;
    } catch (error) {
      toast(error.status ? error.message : "The console did not answer. The action may not have been sent.", false);
      return false;
    } finally {
      rest.begin();
    }
  },
};

/**
 * After an action, or when a new step is offered, a button may come to mean something else under the pointer. Those of
 * the class "acts" then rest for a moment, so that a double click or a held key acts once. They keep the focus.
 * The buttons of a card that the operator opens meanwhile do not rest.
 */
const rest = {
  MS: 700,

  begin(ms = this.MS) {
    this.card = $("#details h2").textContent;
    d3.selectAll(".acts").attr("aria-disabled", true);
    clearTimeout(this.timer);
    this.timer = setTimeout(() => d3.selectAll(".acts").attr("aria-disabled", (this.timer = null)), ms);
  },
};
addEventListener("click", (event) => event.target.closest(".acts[aria-disabled]") && event.stopPropagation(), true);
addEventListener("keydown", (event) => event.repeat && event.key === "Enter" && event.preventDefault(), true);

function toast(text, good) {
  d3.select("#toast").attr("hidden", null).classed("bad", !good).text(`${good ? "✓" : "✕"} ${text}`);
  clearTimeout(toast.timer);
  toast.timer = setTimeout(() => ($("#toast").hidden = true), good ? 3000 : 10000);
}

function confirmed(title, text) {
  const dialog = $("#confirm");
  dialog.querySelector("h2").textContent = title;
  dialog.querySelector("p").textContent = text;
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => dialog.addEventListener("close", () => resolve(dialog.returnValue === "yes"), { once: true }));
}

/** Keeps one element for each item, so that focus and scrolling survive an update. `parts` are "tag.class". */
function rows(parent, tag, items, parts, key = (_, index) => index) {
  const build = (row) => parts.map((part) => part.split(".")).forEach(([name, style]) => row.append(name).attr("class", style));
  return d3.select(parent).selectChildren(tag).data(items, key).join((enter) => enter.append(tag).call(build));
}

/** Sets text only where it changed: a screen reader would read it out again, and a selection would be lost. */
function write(selection, text) {
  selection.each(function (item, index) {
    const wanted = String(typeof text === "function" ? text(item, index) : text);
    if (this.textContent !== wanted) this.textContent = wanted;
  });
}

for (const button of document.querySelectorAll("dialog button"))
  button.addEventListener("click", () => button.closest("dialog").close(button.value));
$("#token input").addEventListener("keydown", (event) => event.key === "Enter" && (event.preventDefault(), $("#token").close()));
$("#token").addEventListener("close", () => {
  const input = $("#token input");
  if (input.value) sessionStorage.setItem("token", input.value.replace(/^.*#token=/, ""));
  input.value = "";
});
