// The page's state, and its history. Views subscribe, and are told which parts changed.

import { classOf, entry, stationOf } from "./model.js";

const UNDO_STEPS = 500;

export const state = {
  model: { settings: {}, stations: [], classes: [] },
  selection: null, // {id} of a class or a station, with {place, target} for one of its links
  file: null, // {name, revision, model} as last opened or saved, and its `source` as opened
  notes: [], // remarks on the file, from opening it
  draft: null, // unsaved changes from an earlier visit, not yet restored or discarded
  outside: null, // "changed" or "removed" if the file is, or "offline" if the server is
  analysis: null, // the latest result, which may be for an earlier model
  stale: false, // whether it is
  overdue: false, // whether its successor takes long enough to notice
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
export const selectedClass = () => classOf(state.model, state.selection?.id);
export const select = (selection) => update({ selection });
export const canUndo = () => past.length > 0;
export const canRedo = () => future.length > 0;

/** The parts of the state that decide which figures are shown. */
export const RESULTS = ["analysis", "stale", "overdue", "problem", "simulation"];

/** The analysis to draw. An earlier one bridges a quick solve, but never beside a simulation. */
export function liveAnalysis() {
  const { analysis, stale, overdue, problem, simulation } = state;
  return stale && (overdue || problem || simulation) ? null : analysis;
}

/**
 * The measures of a station, a class, both or neither, in a result or in a `part` of it such as its
 * half-widths. Names are looked up as they were when it was computed.
 */
export function measuresOf(result, { station, jobClass }, part = result) {
  if (!result || !part) return undefined;
  const inside = (table, id) => result.names.has(id) && entry(table, result.names.get(id));
  const whole = station ? inside(part.stations, station) : part;
  return (
    (jobClass ? inside(whole?.classes, jobClass) : station ? whole : part.network) || undefined
  );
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
