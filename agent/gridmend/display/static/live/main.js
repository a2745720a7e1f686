// The console: asks the server for the present state twice a second, and shows it.
"use strict";

const POLL_MS = 500;
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

class Console {
  past = new Past();
  view = null;
  selected = null; // {target, live}
  preview = null; // {plan, index, picture}

  constructor(grid) {
    this.grid = grid;
    const keepClear = () => {
      const card = $("#details");
      return card.hidden ? [] : [[card.offsetLeft, card.offsetTop, card.offsetLeft + card.offsetWidth, card.offsetTop + card.offsetHeight]];
    };
    this.diagram = new Diagram($("#diagram"), grid, { onSelect: (target) => this.select(target), keepClear });
    this.diagram.show(grid.normal);
    write(d3.select("#case"), `${grid.case} · area ${grid.area}`);
    drawLegend("#legend", [["line", "Live"], ...STATE_LEGEND, ["tag", "Tag"], ["doubtful", "Unknown"], ["source", "Substation"], ["generator", "Generator"]]);
    setUpSearch(grid, (target) => this.reveal(target));
    this.listen();
  }

  listen() {
    const clicks = {
      "#stop": () => server.act({ kind: "stop" }),
      "#inhibit": () => this.toggleInhibit(),
      "#approve": () => decide("approve", this.view),
      "#approve-step": () => decide("approve", this.view, true),
      "#reject": () => decide("reject", this.view),
      "#plan-again": () => this.setMode(this.view.status.mode),
      "#unlock": () => server.askForToken(),
      "#keys": () => $("#help").showModal(),
      "#dismiss": () => this.select(null),
      "#previewing button": () => this.showStep(null),
      "#zoom-in": () => this.diagram.zoomBy(1.6),
      "#zoom-out": () => this.diagram.zoomBy(1 / 1.6),
      "#zoom-all": () => this.diagram.fit(),
      "#zoom-outage": () => this.fitOutage(),
    };
    for (const [selector, handler] of Object.entries(clicks)) $(selector).addEventListener("click", handler);
    d3.selectAll("#modes button").on("click", ({ target }) => this.setMode(target.dataset.mode));
    addEventListener("keydown", (event) => this.key(event));
  }

  /** No single key acts on the grid: a letter only moves the focus to a button. */
  key(event) {
    if (event.ctrlKey || event.metaKey || event.altKey || $("dialog[open]")) return;
    if (event.key === "Escape") return this.selected ? this.select(null) : this.showStep(null);
    if (event.target.matches("input")) return;
    if (event.key === "?") return $("#help").showModal();
    const next = $("#steps :is(.pending, .approved, .sent) button") ? "#steps :is(.pending, .approved, .sent) button" : "#steps button";
    const place = { "/": "#search", d: ".diagram", p: next, a: $("#retry").hidden ? "#approve" : "#plan-again", s: "#stop" }[event.key.toLowerCase()];
    if (place) event.preventDefault(), $(place)?.focus();
  }

  async setMode(mode) {
    const { status } = this.view;
    if (mode === "auto" && !(await confirmed(status.mode === "auto" ? "Go on in auto" : "Switch to auto", "The agent will send commands without asking, beginning with any plan in hand."))) return;
    await server.act({ kind: "mode", mode }, status);
  }

  async toggleInhibit() {
    const status = this.view?.status;
    if (!isInhibited(status)) return server.act({ kind: "inhibit" });
    if (await confirmed("Lift the inhibit", "The agent may then switch again. Load that was shed stays off.")) await server.act({ kind: "uninhibit" }, status);
  }

  select(target) {
    if (target !== this.selected?.target) $("#note").value = ""; // a note belongs to the card that it was written on
    this.selected = target && { target };
    if (!target && $("#details").contains(document.activeElement)) $(".diagram").focus();
    // The card opens on the side away from its subject.
    if (target) d3.select("#details").classed("left", this.diagram.toScreen(target.at)[0] > this.diagram.size[0] - 330);
    if (this.view) showDetails(target, this.view, this.grid);
    this.diagram.select(target);
  }

  reveal(target) {
    if (!target) return;
    this.diagram.fit([target.at], Math.max(this.diagram.view.k, Math.sqrt(this.grid.lines.length / 100), 1));
    this.select(target);
    $("#details").focus();
    $("#details").scrollIntoView({ block: "nearest" });
  }

  fitSections(wanted) {
    this.diagram.fit(this.grid.busTargets.filter(({ section }) => wanted(section)).map(({ at }) => at));
  }

  fitOutage() {
    this.fitSections((section) => this.view?.picture.fed[section] !== this.grid.normal.fed[section]);
  }

  async showStep(index) {
    const plan = this.view?.status?.plan;
    this.preview = index == null ? null : { plan: plan.id, index, picture: this.preview?.picture };
    await this.fetchExtras();
    const target = this.preview && this.grid.find(plan.steps[index].device);
    if (target) this.diagram.keepInView(target.at);
    if (this.view) this.render();
  }

  /** The preview and the details follow the live state. If either cannot be had, it is left out. */
  async fetchExtras() {
    const { preview, selected } = this;
    if (preview) preview.picture = await server.request(`preview?step=${preview.index}`).catch(() => null);
    if (selected && !["bus", "line"].includes(selected.target.kind))
      selected.live = await server.request(`device?name=${encodeURIComponent(selected.target.name)}`).catch(() => undefined);
  }

  render() {
    const { view, grid } = this;
    if (this.preview && this.preview.plan !== view.status?.plan?.id) this.preview = null;
    const preview = this.preview?.picture && this.preview;
    const onDevice = (name) => this.reveal(grid.find(name));
    const onSections = (names) => this.fitSections((section) => names.includes(grid.sections[section].name));
    showStatus(view, grid, onDevice);
    showRemarks(view, grid, { onDevice, onSections });
    showPlan(view, preview?.index, (index) => this.showStep(index));
    showDetails(this.selected?.target, view, grid, this.selected?.live);
    this.past.showEvents(onDevice);
    this.past.showCurves(view, grid);
    this.showCaption(preview);
    const inTheField = (view.status?.blocks ?? []).filter(({ kind }) => kind === "hot_line").map(({ device }) => ({ device, tag: "hot_line" }));
    const alike = d3.flatGroup([...(view.status?.tags ?? []), ...inTheField], ({ device }) => device, ({ tag }) => tag);
    const tags = alike.map(([device, tag, { length }]) => ({ device, text: `${TAG_NAMES[tag]}${length > 1 ? ` × ${length}` : ""}` }));
    const shown = [preview?.picture ?? view.picture, { notes: stepNotes(view, preview?.index, grid), tags, doubtful: view.doubtful }];
    if (this.shown !== (this.shown = JSON.stringify(shown))) this.diagram.show(...shown);
  }

  showCaption(preview) {
    d3.select("#map").classed("preview", !!preview);
    $("#previewing").hidden = !preview;
    if (!preview) return;
    const step = this.view.status.plan.steps[preview.index];
    const { restored_kw, restored_customers, v_min_pu, max_loading } = step.predicted ?? {};
    const figures = step.predicted ? `: ${format.load(restored_kw, restored_customers)} restored, ${format.pu(v_min_pu)} pu, ${format.percent(max_loading)} loaded` : "";
    write(d3.select("#previewing span"), `${isAhead(step) ? "Preview after" : "Live, marking"} step ${preview.index + 1}${figures}`);
  }

  async run() {
    for (let lostSince = null; ; await pause(POLL_MS)) {
      const view = await server.request(`view?after=${this.past.serial}`).catch(() => null);
      if (view && this.view && view.session !== this.view.session) return location.reload(); // it may have another case now
      // A view that cannot be drawn leaves the picture as frozen as one that never came.
      const shown = view && (await this.take(view).then(() => true, reportError));
      lostSince = shown ? null : (lostSince ?? new Date());
      showLinks(this.view, lostSince);
    }
  }

  async take(view) {
    await this.fetchExtras();
    this.past.add(view);
    this.view = view;
    this.render();
  }
}

async function start() {
  server.adoptToken();
  addEventListener("hashchange", () => server.adoptToken());
  let geometry;
  while (!(geometry = await server.request("grid").catch(() => null))) {
    showLinks(null, (start.since ??= new Date()));
    await pause(2 * POLL_MS);
  }
  await new Console(new Grid(geometry)).run();
}

start();
