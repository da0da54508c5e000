// Unsaved changes outlive the server: as a draft in the browser's storage, and as a download.

import { call } from "./api.js";
import { element } from "./dom.js";
import { isKept, isTable, newId } from "./model.js";
import { edit, state, subscribe, update } from "./store.js";

const DELAY_MS = 200;
const GROUPS = ["classes", "stations"];
const keptTexts = new Map();
let folder = null;
let timer = null;

const keyOf = (name) => JSON.stringify(["qcore draft", folder, name]);

/** Storage may be full, or switched off; the download remains. */
function stored(use) {
  try {
    return use(localStorage);
  } catch {
    return null;
  }
}

export const draftOf = (name) => stored((storage) => JSON.parse(storage.getItem(keyOf(name))));
export const forgetDraft = (name) => stored((storage) => storage.removeItem(keyOf(name)));

function keepDraft() {
  clearTimeout(timer);
  const { model, file, draft } = state;
  if (!file) return;
  if (model === file.model) {
    if (draft) stored((storage) => storage.setItem(keyOf(file.name), JSON.stringify(draft)));
    else forgetDraft(file.name);
    return;
  }
  const origins = GROUPS.map((group) => file.model[group].map(({ id, name }) => [id, name]));
  const text = JSON.stringify({ model, origins, revision: file.revision });
  forgetDraft(file.name); // should this one not fit, an older one must not pass for it
  stored((storage) => storage.setItem(keyOf(file.name), text));
}

export function discardDraft() {
  update({ draft: null });
  keepDraft();
}

/** Stations and classes get the ids that they have now, so that their comments follow them. */
export function restoreDraft() {
  const { model, origins } = state.draft;
  const groups = GROUPS.map((group, index) => {
    const names = new Map(origins[index]);
    const ids = new Map(state.file.model[group].map(({ id, name }) => [name, id]));
    return [group, model[group].map((o) => ({ ...o, id: ids.get(names.get(o.id)) ?? newId() }))];
  });
  edit({ ...model, ...Object.fromEntries(groups) }, { draft: null, selection: null });
}

function handlesIn(value) {
  if (isKept(value)) return [value.kept];
  return isTable(value) ? Object.values(value).flatMap(handlesIn) : [];
}

/** Fetch the values that stay on the server, while it is there to ask. */
export async function fetchKept({ settings, stations, classes }) {
  const tables = [settings, ...[...stations, ...classes].map(({ table }) => table)];
  const handles = [...new Set(tables.flatMap(handlesIn))].filter((each) => !keptTexts.has(each));
  if (!handles.length) return;
  const { texts } = await call("kept", { handles });
  handles.forEach((handle, index) => keptTexts.set(handle, texts[index]));
}

const quoted = (text) => JSON.stringify(text).replaceAll("\x7f", "\\u007f");
const keyText = (key) => (/^[\w-]+$/.test(key) ? key : quoted(key));

function pairs(table, turns) {
  const keys = Object.keys(table);
  const isOrder = (names) => names.length === keys.length && names.every((n) => keys.includes(n));
  return (turns.find(isOrder) ?? keys).map(
    (key) => `${keyText(key)} = ${inline(table[key], turns)}`,
  );
}

function inline(value, turns) {
  if (isKept(value)) return keptTexts.get(value.kept) ?? quoted(value.summary);
  if (Array.isArray(value)) return `[${value.map((item) => inline(item, turns)).join(", ")}]`;
  if (isTable(value)) return `{ ${pairs(value, turns).join(", ")} }`;
  if (typeof value === "string") return quoted(value);
  return Math.abs(value) > Number.MAX_SAFE_INTEGER ? value.toExponential() : String(value);
}

/** The model as TOML. It states no version, so that it is right whatever keys it has. */
export function download() {
  const { version, ...settings } = state.model.settings;
  const sections = GROUPS.flatMap((group) =>
    state.model[group].map(({ name, table, turns = [] }) => [
      `[${group}.${keyText(name)}]`,
      ...pairs(table, turns),
    ]),
  );
  const text = [pairs(settings, []), ...sections].map((lines) => lines.join("\n")).join("\n\n");
  const href = URL.createObjectURL(new Blob([`${text.trim()}\n`], { type: "application/toml" }));
  element("a", { href, download: state.file.name.replace(/\.json$/i, ".toml") }).click();
}

export function startDrafts(modelFolder) {
  folder = modelFolder;
  subscribe(["model", "file"], () => {
    clearTimeout(timer);
    timer = setTimeout(keepDraft, DELAY_MS);
  });
  window.addEventListener("pagehide", keepDraft);
}
