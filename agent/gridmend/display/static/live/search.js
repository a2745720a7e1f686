// The search box, which is also how the keyboard reaches every device.
"use strict";

function setUpSearch(grid, onChoose) {
  const input = $("#search");
  let [found, active] = [[], 0];

  function show(targets, index = 0) {
    [found, active] = [targets, index];
    const nothing = input.value.trim() && document.activeElement === input && !found.length;
    const options = rows("#found", "li", nothing ? [{ name: "Nothing has that name", kind: "" }] : found, ["span", "small"]);
    options.attr("role", "option").attr("id", (_, index) => `found-${index}`).attr("aria-selected", (target) => target === found[active]);
    options.on("pointerdown", (event, target) => (event.preventDefault(), target.kind && choose(target)));
    write(options.select("span"), (target) => target.name);
    write(options.select("small"), (target) => target.kind);
    $("#found").hidden = options.empty();
    d3.select(input).attr("aria-expanded", !options.empty()).attr("aria-activedescendant", found.length ? `found-${active}` : null);
  }

  function choose(target) {
    input.value = "";
    show([]);
    onChoose(target);
  }

  input.addEventListener("input", () => show(grid.search(input.value, 10)));
  input.addEventListener("blur", () => show([]));
  input.addEventListener("keydown", (event) => {
    const move = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (!found.length || !(move || event.key === "Enter")) return;
    event.preventDefault();
    if (move) show(found, (active + move + found.length) % found.length);
    else choose(found[active]);
  });
}
