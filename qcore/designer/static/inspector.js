// The panel that edits the selected station or class or, with none selected, the network.

import { classForms, showReference } from "./class_form.js";
import { button, byId, element } from "./dom.js";
import { localMessage } from "./drawing.js";
import { field, hint, menu, parseText, row, section, toggled, WHOLE } from "./fields.js";
import { removeOwner, strayKeys } from "./key_rows.js";
import { linkName, showShares } from "./link_form.js";
import { disconnect } from "./links.js";
import { addClass, newId, setSetting } from "./model.js";
import { stationForms } from "./station_form.js";
import { edit, editor, select, selected, selectedClass, state, subscribe } from "./store.js";

const SETTINGS = ["version", "name", "population", "time"];
const MOST_LISTED_CLASSES = 24;
const HELP = [
  ["Add", "Double-click the background"],
  ["Connect", "Select a station, drag its arrow"],
  ["Overflow", "The same, holding Shift"],
  ["Delay", "Type inf for the servers"],
  ["Remove", "Select it, press Delete"],
  ["Look around", "Drag the background, scroll"],
];

const panel = byId("inspector");
let shownId = null;

/** A class is not deleted by a key, since a click on one of its links selects all of it. */
export function removeSelection() {
  if (!selected()) return;
  const { id, place, target } = state.selection;
  if (place) edit(disconnect(state.model, id, place, target), { selection: { id } });
  else removeOwner(id);
}

function classesForm() {
  const { classes } = state.model;
  function add() {
    const id = newId();
    edit(addClass(state.model, id), { selection: { id } });
    byId("class-name").select();
  }
  const listed = classes.slice(0, MOST_LISTED_CLASSES);
  const chips = listed.map(({ id, name }) => button(name, () => select({ id })));
  return section(
    ["classes"],
    "Classes",
    button("Add class", add),
    chips.length > 0 && element("div", { class: "chips" }, chips),
    classes.length > listed.length &&
      hint(`and ${classes.length - listed.length} more in the table`),
  );
}

function networkForms() {
  const { settings, classes } = state.model;
  const setter = (key) => (value, by) => edit(setSetting(state.model, key, value), { by });
  const setting = (key, options) =>
    field({
      label: key,
      name: `network ${key}`,
      value: settings[key],
      set: setter(key),
      ...options,
    });
  const times = ["continuous", "slotted"].map((time) => [time, time]);
  const help = HELP.flatMap(([what, how]) => [element("dt", {}, what), element("dd", {}, how)]);
  return [
    section(
      SETTINGS,
      "Network",
      null,
      setting("name", { parse: parseText }),
      (!classes.length || "population" in settings) &&
        setting("population", {
          scale: settings.population && WHOLE,
          placeholder: "none: an open network",
        }),
      row(
        "time",
        menu("time", times, settings.time ?? "continuous", setter("time"), { class: "wide" }),
      ),
    ),
    classesForm(),
    strayKeys(settings, SETTINGS, (key) => setSetting(state.model, key, undefined)),
    section([], "How to", null, element("dl", { class: "help" }, help)),
  ];
}

function isAboutSelection({ stations, jobClass }) {
  if (selected()) return stations.includes(selected().name);
  return !stations.length && jobClass === (selectedClass()?.name ?? null);
}

/** Put the problem beneath the fields that cause it. It has no key if the load is too high. */
function showProblem() {
  panel.querySelector(".faulty > .fault:last-child")?.remove();
  panel.querySelector(".faulty")?.classList.remove("faulty");
  const { problem } = state;
  if (!problem?.key || !isAboutSelection(problem)) return;
  const parts = [...panel.querySelectorAll("details, section")];
  const home =
    parts.find(({ dataset }) => dataset.jobClass === problem.jobClass) ??
    parts.find(({ dataset }) => dataset.keys?.split(" ").includes(problem.key)) ??
    parts[0];
  home.classList.add("faulty");
  home.closest("details")?.setAttribute("open", "");
  home.append(
    element("p", { class: "fault" }, localMessage(problem).replace(`${problem.key}: `, "")),
  );
}

function control(name) {
  return [...panel.querySelectorAll("[aria-label]")].find((node) => node.ariaLabel === name);
}

function forms() {
  if (selected()) return stationForms(selected());
  return selectedClass() ? classForms(selectedClass()) : networkForms();
}

function rebuild(changes) {
  const focused = panel.contains(document.activeElement) && document.activeElement.ariaLabel;
  document.activeElement.closest("#inspector input")?.blur();
  const { id, place, target } = state.selection ?? {};
  if (id !== shownId) toggled.clear();
  const top = id === shownId ? panel.scrollTop : 0;
  shownId = id;
  panel.replaceChildren(...forms().filter(Boolean));
  panel.scrollTop = top;
  const link = place && "selection" in changes && control(linkName(place, target));
  // A new link's share is the next thing to type. A clicked one leaves the keys to the canvas.
  if (link && "model" in changes) {
    link.select();
    link.classList.add("offered");
  } else if (link) link.scrollIntoView({ block: "nearest" });
  else if (focused) {
    const box = control(focused);
    box?.focus();
    if (box?.type === "text") box.setSelectionRange(box.value.length, box.value.length);
  }
  showProblem();
}

export function startInspector() {
  subscribe(["model", "selection"], (changes) => {
    if ("selection" in changes || !panel.contains(editor())) rebuild(changes);
    showShares(panel);
    if (selectedClass()) showReference(panel, selectedClass());
  });
  subscribe(["problem"], showProblem);
}
