// What the page says about its results: the method, errors, warnings and progress.

import { reveal } from "./canvas.js";
import { button, byId, element, setText } from "./dom.js";
import { duration } from "./format.js";
import { named } from "./model.js";
import { state, subscribe } from "./store.js";

// An answer that comes sooner than this needs no notice that it is coming.
const NOTICEABLE_MS = 300;
const MOST_WARNINGS = 50;
let slowTimer;
let shownMessages = null;

function summary() {
  const { analysis, problem } = state;
  const simulation = state.simulation?.result;
  const solved = analysis && `Solved by ${analysis.method} in ${duration(analysis.seconds)}`;
  const parts = [
    problem ? `No answer${analysis ? "; the faded numbers are from before" : ""}` : solved,
    simulation && `simulated in ${duration(simulation.seconds)}, with 95% intervals`,
  ];
  return parts.filter(Boolean).join(" · ");
}

function showSummary() {
  byId("results").ariaBusy = state.solving;
  clearTimeout(slowTimer);
  if (state.solving)
    slowTimer = setTimeout(() => setText(byId("status"), "Solving…"), NOTICEABLE_MS);
  else setText(byId("status"), summary());
}

function errorLine({ message, stations: [name] }) {
  const show = () => named(state.model, name) && reveal(named(state.model, name).id);
  return element("p", { class: "error" }, message, name !== undefined && button("Show", show));
}

function showMessages() {
  const { problem, analysis, simulation, notes } = state;
  const problems = [
    problem,
    simulation?.problem?.message !== problem?.message && simulation?.problem,
  ].filter(Boolean);
  const warnings = [
    ...notes,
    ...((!problem && analysis?.warnings) || []),
    ...(simulation?.result?.warnings ?? []),
  ];
  const key = JSON.stringify([problems.map(({ message }) => message), warnings]);
  if (key === shownMessages) return;
  shownMessages = key;
  if (warnings.length > MOST_WARNINGS) {
    warnings.splice(MOST_WARNINGS, Infinity, `and ${warnings.length - MOST_WARNINGS} more`);
  }
  byId("messages").replaceChildren(
    ...problems.map(errorLine),
    ...warnings.map((text) => element("p", {}, text)),
  );
}

function showProgress() {
  const running = state.progress !== null;
  Object.assign(byId("progress"), { hidden: !running, value: state.progress ?? 0 });
  setText(byId("simulate"), running ? "Cancel" : "Simulate");
}

export function startStatus() {
  subscribe(["analysis", "problem", "solving", "simulation"], showSummary);
  subscribe(["analysis", "problem", "simulation", "notes"], showMessages);
  subscribe(["progress"], showProgress);
}
