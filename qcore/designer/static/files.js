// Opening and saving, and their dialogs.

import { call } from "./api.js";
import { fit } from "./canvas.js";
import { button, byId, element } from "./dom.js";
import { download, draftOf, fetchKept, forgetDraft } from "./drafts.js";
import { fullyPlaced } from "./layout.js";
import { newId, successors } from "./model.js";
import { endGesture, startAfresh, state, update } from "./store.js";

const dialog = byId("dialog");
const WATCH_MS = 2000;
const MOST_COMMENTS = 8;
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
    await fetchKept(model);
    if (isDirty()) forgetDraft(state.file.name); // the user has agreed to discard it
    const file = { name, revision, model, source: { revision, model }, waived: [] };
    startAfresh({ model, notes, file, draft: draftOf(name), outside: null });
    remember(source);
    fit();
    return true;
  } catch (problem) {
    ask("Cannot open the model", [paragraph(problem.message)]);
    return false;
  }
}

function open(name) {
  if (!isDirty()) return load(name);
  const body = [paragraph(`${state.file.name} has unsaved changes.`)];
  ask("Discard your changes?", body, ["Discard", () => load(name)]);
}

export const reopen = () => open(state.file.name);

export async function chooseFile() {
  try {
    const { folder, names } = await call("files");
    const list = element(
      "div",
      { class: "files" },
      names.map((name) =>
        button(
          name,
          closing(() => open(name)),
        ),
      ),
    );
    const where = paragraph(`${names.length ? "In" : "There are no models in"} ${folder}`, "hint");
    ask("Open a model", [where, list], ["New model", () => open(null)]);
  } catch (problem) {
    ask("Cannot list the models", [paragraph(problem.message)]);
  }
}

/** A name like this one that no model in the folder has. */
async function nameBeside(name) {
  const { names } = await call("files").catch(() => ({ names: [] }));
  const [, stem, suffix] = name.match(/^(?:.*[/\\])?(.*?)(?:-copy\d*)?(\.[^.]*)?$/s);
  const taken = new Set([name, ...names].map((each) => each.toLowerCase()));
  for (let count = 1; ; count++) {
    const copy = `${stem}-copy${count > 1 ? count : ""}${/json/i.test(suffix) ? suffix : ".toml"}`;
    if (!taken.has(copy.toLowerCase())) return copy;
  }
}

async function offerWayOut(name, problem) {
  const { message, comments, offline, conflict } = problem;
  if (offline) {
    const hint = paragraph("A download has the whole model, without its comments.", "hint");
    return ask("Not saved", [paragraph(message), hint], ["Download", download]);
  }
  const other = await nameBeside(name);
  if (comments.length) {
    const more = comments.length - MOST_COMMENTS;
    const lines = [...comments.slice(0, MOST_COMMENTS), ...(more > 0 ? [`and ${more} more`] : [])];
    const body = [paragraph("These cannot be kept:"), element("pre", {}, lines.join("\n"))];
    const waive = () => {
      state.file.waived.push(...comments);
      saveTo(name);
    };
    ask("Lose some comments?", body, ["Save without them", waive]);
  } else if (conflict && name === state.file.name) {
    ask(
      "Not saved",
      [paragraph(`${message}. It was left as it is.`)],
      ["Discard mine and open it", () => load(name)],
      ["Save a copy", () => saveAs(other)],
    );
  } else saveAs(other, message);
}

async function write(name) {
  endGesture();
  const { model, file } = state;
  try {
    const { revision } = await call("save", {
      name,
      model,
      revision: file.revision,
      replace: name === file.name,
      deleted: [],
      // Each save edits the text as it was opened, so an undo brings back comments too.
      source: file.source.revision,
      successors: successors(file.source.model, model),
      may_lose: file.waived,
    });
    if (state.file !== file) return; // another model was opened meanwhile
    forgetDraft(file.name);
    update({ file: { ...file, name, revision, model }, notes: [], outside: null });
    remember(name);
  } catch (problem) {
    await offerWayOut(name, problem);
  }
}

/** Saves take turns: each needs the revision that the one before made. */
function saveTo(name) {
  saving = saving.then(() => write(name ?? state.file.name));
}

async function look() {
  const { file } = state;
  const outside = await call("revision", { name: file.name }).then(
    ({ revision }) => (revision === file.revision ? null : revision ? "changed" : "removed"),
    ({ offline }) => (offline ? "offline" : "changed"),
  );
  await saving;
  if (state.file === file && outside !== state.outside) update({ outside });
}

/** Notice when the file changes on disk, or the server stops. */
export async function watchFile() {
  if (!document.hidden && state.file) await look();
  setTimeout(watchFile, WATCH_MS);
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
