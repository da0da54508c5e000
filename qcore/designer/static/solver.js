// Keeps the analysis in step with the model, and runs simulations.

import { call, longCall } from "./api.js";
import { byId } from "./dom.js";
import { substance } from "./model.js";
import { state, subscribe, update } from "./store.js";

// Edits wait for the answer under way, unless it is so slow that they had better overtake it.
const PATIENCE_MS = 1500;
const MOST_AT_ONCE = 3;

let current = { key: null };
let asked = null;
let underWay = 0;
let waiting = false;
let simulated = null;
let running = null;

async function outcomeOf(pending, { names }) {
  try {
    return { result: { ...(await pending), names } };
  } catch (problem) {
    return { problem };
  }
}

async function solve() {
  if (waiting || asked === current || underWay >= MOST_AT_ONCE) return;
  const question = (asked = current);
  if (!question.model.stations.length) {
    update({ analysis: null, problem: null, solving: false });
    return;
  }
  const proceed = () => {
    if (asked === question) waiting = false;
    solve();
  };
  const timer = setTimeout(proceed, PATIENCE_MS);
  waiting = true;
  underWay++;
  const request = { model: question.model, method: question.method };
  const { result = state.analysis, problem = null } = await outcomeOf(
    call("solve", request),
    question,
  );
  underWay--;
  clearTimeout(timer);
  if (asked === question) update({ analysis: result, problem, solving: current !== question });
  proceed();
}

function refresh(changes) {
  const model = substance(state.model);
  const names = new Map(state.model.stations.map(({ id, name }) => [id, name]));
  const key = JSON.stringify([model, [...names.keys()]]);
  const method = byId("method").value;
  if (key === current.key && method === current.method && !("analysis" in changes)) return;
  if (key !== current.key) running?.abort();
  current = { key, model, method, names };
  update({ solving: true, simulation: simulated?.key === key ? simulated.outcome : null });
  solve();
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
