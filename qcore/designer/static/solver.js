// Keeps the analysis in step with the model, and runs simulations.

import { call, longCall } from "./api.js";
import { byId } from "./dom.js";
import { substance } from "./model.js";
import { state, subscribe, update } from "./store.js";

// Edits wait for the answer under way. If it takes longer than this, the old figures leave the
// drawing, and an edit cancels it; the next solve then starts when the edits pause.
const PATIENCE_MS = 300;
const PAUSE_MS = 120;

let current = { key: null };
let asking = null;
let patience = null;
let pause = null;
let simulated = null;
let running = null;

async function outcomeOf(pending, { names }) {
  try {
    return { result: { ...(await pending), names } };
  } catch (problem) {
    return { problem };
  }
}

function awaitAnswer() {
  patience ??= setTimeout(() => {
    update({ overdue: true, problem: null });
    if (asking?.question !== current) overtake();
  }, PATIENCE_MS);
}

function overtake() {
  asking?.controller.abort();
  asking = null;
  clearTimeout(pause);
  pause = setTimeout(solve, PAUSE_MS);
}

async function solve() {
  if (asking) return;
  const [question, controller] = [current, new AbortController()];
  const { model, method } = question;
  asking = { question, controller };
  const { result = state.analysis, problem = null } = model.stations.length
    ? await outcomeOf(call("solve", { model, method }, controller.signal), question)
    : { result: null };
  if (controller.signal.aborted) return;
  clearTimeout(patience);
  asking = patience = null;
  if (question.opening === current.opening) {
    const solving = question !== current;
    update({ analysis: result, problem, solving, stale: solving || !!problem, overdue: false });
  }
  if (question === current) return;
  awaitAnswer();
  solve();
}

function refresh(changes) {
  const model = substance(state.model);
  const owners = [...state.model.stations, ...state.model.classes];
  const names = new Map(owners.map(({ id, name }) => [id, name]));
  const key = JSON.stringify([model, [...names.keys()]]);
  const method = byId("method").value;
  const opened = "analysis" in changes;
  if (key === current.key && method === current.method && !opened) return;
  if (key !== current.key) running?.abort();
  current = { key, model, method, names, opening: opened ? {} : current.opening };
  const simulation = simulated?.key === key ? simulated.outcome : null;
  update({ solving: true, stale: true, simulation });
  awaitAnswer();
  if (state.overdue) overtake();
  else solve();
}

/** Start a simulation, or cancel the one that is running. */
export async function toggleSimulation() {
  if (running) {
    running.abort();
    return;
  }
  const question = current;
  const { signal } = (running = new AbortController());
  const request = { model: question.model, precision: Number(byId("precision").value) };
  update({ progress: 0 });
  const pending = longCall("simulate", request, signal, (progress) => update({ progress }));
  const outcome = await outcomeOf(pending, question);
  running = null;
  if (!signal.aborted) simulated = { key: question.key, outcome };
  update({ progress: null, ...(!signal.aborted && { simulation: outcome }) });
}

export function startSolver() {
  subscribe(["model"], refresh);
  byId("method").addEventListener("change", () => refresh({}));
}
