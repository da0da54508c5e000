// Opening and saving, and their dialogs.

import { call } from "./api.js";
import { fit } from "./canvas.js";
import { button, byId, element } from "./dom.js";
import { fullyPlaced } from "./layout.js";
import { newId, successors } from "./model.js";
import { endGesture, startAfresh, state, update } from "./store.js";

const dialog = byId("dialog");
let saving = Promise.resolve();

export const isDirty = () => state.file !== null && state.model !== state.file.model;

/** Show a dialog. Each action, a [text, function] pair, closes it; the last is the usual one. */
function ask(title, body, ...actions) {
  const buttons = [["Cancel"], ...actions].map(([text, act], index) =>
    button(text, closing(act), { class: index > 0 && index === actions.length && "primary" }),
  );
  if (!actions.length) buttons[0].textContent = "Close";
  dialog.replaceChildren(element("h2", {}, title), ...body, element("nav", {}, buttons));
  dialog.showModal();
}

const closing = (act) => () => {
  dialog.close();
  act?.();
};
const paragraph = (text, style) => element("p", { class: style }, text);

// The address names the open file, so that reloading the page comes back to it.
export const nameInAddress = () => new URLSearchParams(location.search).get("file");

function remember(name) {
  history.replaceState(null, "", name === null ? "." : `?${new URLSearchParams({ file: name })}`);
}

function withIds({ settings, stations, classes = [] }) {
  const withId = (owner) => ({ ...owner, id: newId() });
  return { settings, stations: stations.map(withId), classes: classes.map(withId) };
}

/** Open a file of the folder, or an empty model for null. Tells whether that worked. */
export async function load(source) {
  try {
    const { model: read, name, revision, notes } = await call("open", { name: source });
    const model = fullyPlaced(withIds(read));
    startAfresh({ model, notes, file: { name, revision, model } });
    remember(source);
    fit();
    return true;
  } catch (problem) {
    ask("Cannot open the model", [paragraph(problem.message)]);
    return false;
  }
}

export async function chooseFile() {
  const open = (name) => () => {
    if (!isDirty()) load(name);
    else
      ask(
        "Discard your changes?",
        [paragraph(`${state.file.name} has unsaved changes.`)],
        ["Discard", () => load(name)],
      );
  };
  try {
    const { folder, names } = await call("files");
    const list = element(
      "div",
      { class: "files" },
      names.map((name) => button(name, closing(open(name)))),
    );
    const where = paragraph(`${names.length ? "In" : "There are no models in"} ${folder}`, "hint");
    ask("Open a model", [where, list], ["New model", open(null)]);
  } catch (problem) {
    ask("Cannot list the models", [paragraph(problem.message)]);
  }
}

async function write(name) {
  endGesture();
  const { model, file } = state;
  const replace = name === file.name;
  try {
    const { revision } = await call("save", {
      name,
      model,
      revision: file.revision,
      replace,
      deleted: [],
      successors: successors(file.model, model),
    });
    if (state.file !== file) return; // another model was opened meanwhile
    update({ file: { name, revision, model }, notes: [] });
    remember(name);
  } catch (problem) {
    if (!(problem.conflict && replace)) saveAs(name, problem.message);
    else {
      const body = [paragraph(`${problem.message}. It was left as it is.`)];
      ask(
        "Not saved",
        body,
        ["Discard mine and open it", () => load(name)],
        ["Save a copy", () => saveAs()],
      );
    }
  }
}

/** Saves take turns: each needs the revision that the one before made. */
function saveTo(name) {
  saving = saving.then(() => write(name ?? state.file.name));
}

export function saveAs(name = state.file.name, complaint = "") {
  const confirm = () =>
    saveTo(/\.(toml|json|jsim[gw]|jmva)$/i.test(box.value) ? box.value : `${box.value}.toml`);
  const keydown = (event) => {
    if (event.key !== "Enter") return;
    event.preventDefault();
    closing(confirm)();
  };
  const box = element("input", {
    value: name,
    "aria-label": "File name",
    spellcheck: "false",
    keydown,
  });
  const note = complaint
    ? paragraph(complaint, "fault")
    : paragraph("A .toml or .json file in the model's folder.", "hint");
  ask("Save as", [box, note], ["Save", confirm]);
  box.setSelectionRange(0, name.lastIndexOf("."));
}

export const save = () => saveTo(null);
