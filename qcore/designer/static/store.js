// The page's state, and its history. Views subscribe, and are told which parts changed.

import { stationOf } from "./model.js";

const UNDO_STEPS = 500;

export const state = {
  model: { settings: {}, stations: [], classes: [] },
  selection: null, // {id} of a station, with {kind, target} for one of its links
  file: null, // {name, revision, model as it was last opened or saved}
  notes: [], // remarks on the file, from opening it
  analysis: null, // the latest result, kept in view while the model has a problem
  problem: null,
  solving: false,
  simulation: null, // {result} or {problem}, for the present model only
  progress: null, // the share done of a running simulation
};

const listeners = [];
let past = [];
let future = [];
let gesture = null;

/** Call `listener(changes)` whenever one of these parts of the state changes. */
export function subscribe(parts, listener) {
  listeners.push({ parts, listener });
}

export function update(changes) {
  Object.assign(state, changes);
  for (const { parts, listener } of listeners) {
    if (parts.some((part) => part in changes)) listener(changes);
  }
}

export const selected = () => stationOf(state.model, state.selection?.id);
export const select = (selection) => update({ selection });
export const canUndo = () => past.length > 0;
export const canRedo = () => future.length > 0;

/** A result's measures for a station. Names are looked up as they were when it was computed. */
export function measuresOf(result, id, part = result) {
  return result?.names.has(id) ? part.stations[result.names.get(id)] : undefined;
}

/** Make an edit. A run of edits with one `by`, such as a slider's, is undone as one. */
export function edit(model, { by = null, ...changes } = {}) {
  if (model !== state.model) {
    if (by === null || by !== gesture) {
      past = [...past.slice(1 - UNDO_STEPS), { model: state.model, selection: state.selection }];
    }
    future = [];
  }
  gesture = by;
  update({ model, ...changes });
}

export function endGesture() {
  gesture = null;
}

/** The source of the edit now being shown, which need not redraw itself. */
export const editor = () => gesture;

function travel(from, to) {
  if (!from.length) return;
  endGesture();
  to.push({ model: state.model, selection: state.selection });
  update(from.pop());
}

export const undo = () => travel(past, future);
export const redo = () => travel(future, past);

export function startAfresh(changes) {
  [past, future, gesture] = [[], [], null];
  update({ selection: null, analysis: null, problem: null, ...changes });
}
