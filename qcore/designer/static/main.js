// Starts the views, and binds the toolbar and the keyboard.

import { call } from "./api.js";
import { fit, reveal, startCanvas } from "./canvas.js";
import { startChart } from "./chart.js";
import { byId, element, setText } from "./dom.js";
import { startDrafts } from "./drafts.js";
import { chooseFile, isDirty, load, nameInAddress, save, saveAs, watchFile } from "./files.js";
import { LOAD_GRADIENT } from "./format.js";
import { removeSelection, startInspector } from "./inspector.js";
import { arranged, spotBeside } from "./layout.js";
import { addStation, newId } from "./model.js";
import { startSolver, toggleSimulation } from "./solver.js";
import { startStatus } from "./status.js";
import { canRedo, canUndo, edit, redo, select, selected, state, subscribe, undo } from "./store.js";
import { startTable } from "./table.js";

const SMALL_NETWORK = 6;

function add() {
  const { model } = state;
  const id = newId();
  edit(addStation(model, id, spotBeside(model, selected() ?? model.stations.at(-1))));
  if (model.stations.length < SMALL_NETWORK) fit();
  reveal(id);
  byId("station-name").select();
}

function arrange() {
  edit(arranged(state.model));
  fit();
}

const BUTTONS = {
  open: chooseFile,
  save,
  "save-as": saveAs,
  undo,
  redo,
  simulate: toggleSimulation,
  add,
  arrange,
  fit,
};
const SHORTCUTS = { o: chooseFile, s: save, S: saveAs, z: undo, Z: redo, y: redo };

// Focus can fall out of a box, as when an undo takes it away. Keys that were meant for its text
// must not delete a station then: that takes a click on the drawing or the table, or Escape.
let typing = false;

function onKey(event) {
  if (byId("dialog").open || !event.key) return;
  const letter = event.shiftKey ? event.key.toUpperCase() : event.key.toLowerCase();
  const shortcut = (event.ctrlKey || event.metaKey) && !event.altKey && SHORTCUTS[letter];
  if (shortcut) {
    event.preventDefault();
    if (event.target.matches(".name")) event.target.dispatchEvent(new Event("change"));
    shortcut();
  } else if (event.target.matches("input, select")) {
    if (event.key === "Escape") event.target.blur();
    typing = event.key !== "Escape";
  } else if (event.key === "Delete" || event.key === "Backspace") {
    if (!typing) removeSelection();
  } else if (event.key === "Escape") select(null);
}

function showToolbar() {
  const { file, model } = state;
  const empty = !model.stations.length;
  setText(byId("file-name"), file.name);
  setText(byId("file-state"), isDirty() ? "edited" : file.revision ? "saved" : "new");
  document.title = `${isDirty() ? "• " : ""}${file.name} – qcore`;
  const disabled = {
    undo: !canUndo(),
    redo: !canRedo(),
    simulate: empty,
    arrange: empty,
    fit: empty,
  };
  Object.entries(disabled).forEach(([id, value]) => (byId(id).disabled = value));
  byId("welcome").hidden = !empty;
}

function startFinder() {
  const box = byId("find");
  const owners = () => [...state.model.stations, ...state.model.classes];
  function find() {
    const text = box.value.trim();
    const isLike = ({ name }) => name.toLowerCase().includes(text.toLowerCase());
    const found = text && (owners().find(({ name }) => name === text) ?? owners().find(isLike));
    setText(byId("not-found"), text && !found ? "No match" : "");
    if (found) reveal(found.id);
  }
  box.addEventListener("focus", () => {
    byId("names").replaceChildren(
      ...owners().map(({ name }) => element("option", { value: name })),
    );
  });
  box.addEventListener("input", () => setText(byId("not-found"), ""));
  box.addEventListener("change", find);
  box.addEventListener("keydown", ({ key }) => key === "Enter" && find());
}

const { name, methods, folder } = await call("start");
byId("method").append(...methods.map((method) => element("option", {}, method)));
byId("scale").style.background = LOAD_GRADIENT;
[
  startSolver,
  startCanvas,
  startInspector,
  startTable,
  startChart,
  startStatus,
  startFinder,
].forEach((start) => start());
startDrafts(folder);
subscribe(["model", "file"], showToolbar);
if (!(await load(nameInAddress() ?? name))) await load(null);

Object.entries(BUTTONS).forEach(([id, act]) => byId(id).addEventListener("click", () => act()));
document.addEventListener("keydown", onKey);
document.addEventListener("focusin", ({ target }) => (typing ||= target.matches("input")));
for (const id of ["canvas", "handle", "table"]) {
  byId(id).addEventListener("pointerdown", () => (typing = false), { capture: true });
}
watchFile();
window.addEventListener("beforeunload", (event) => isDirty() && event.preventDefault());
