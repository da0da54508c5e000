// What the page says about its results: the method, errors, warnings and progress.

import { reveal } from "./canvas.js";
import { button, byId, element, setText } from "./dom.js";
import { duration } from "./format.js";
import { discardDraft, download, restoreDraft } from "./drafts.js";
import { reopen } from "./files.js";
import { classNamed, named } from "./model.js";
import { toggleSimulation } from "./solver.js";
import { liveAnalysis, RESULTS, state, subscribe } from "./store.js";

const MOST_WARNINGS = 50;
let shownMessages = null;

function summary() {
  const { analysis, problem, solving } = state;
  const simulation = state.simulation?.result;
  const faded = analysis && !simulation ? "; the faded numbers are from before" : "";
  const solved = analysis && `Solved by ${analysis.method} in ${duration(analysis.seconds)}`;
  const parts = [
    solving
      ? `Solving…${faded}`
      : problem
        ? `No ${simulation ? "analysis" : "answer"}${faded}`
        : solved,
    simulation && `simulated in ${duration(simulation.seconds)}, with 95% intervals`,
  ];
  return parts.filter(Boolean).join(" · ");
}

function showSummary() {
  byId("results").ariaBusy = state.solving;
  // An answer that comes at once needs no notice that it is coming.
  if (!state.solving || state.overdue || state.simulation) setText(byId("status"), summary());
}

function errorLine(problem) {
  const { message, stations, jobClass, unsupported } = problem;
  if (unsupported && problem === state.problem) {
    const offer = !state.simulation && state.progress === null;
    const reason = message.replace(/; use simulate, or .*/s, "");
    return element(
      "p",
      { class: "error" },
      reason,
      offer && button("Run a simulation", toggleSimulation),
    );
  }
  const owner = () => named(state.model, stations[0]) ?? classNamed(state.model, jobClass);
  const show = button("Show", () => owner() && reveal(owner().id));
  return element("p", { class: "error" }, message, owner() && show);
}

function showMessages() {
  const { problem, simulation, notes, progress } = state;
  const problems = [
    problem,
    simulation?.problem?.message !== problem?.message && simulation?.problem,
  ].filter((each) => each && !(each.offline && state.outside === "offline"));
  const warnings = [
    ...notes,
    ...(liveAnalysis()?.warnings ?? []),
    ...(simulation?.result?.warnings ?? []),
  ];
  const busy = Boolean(simulation) || progress !== null;
  const key = JSON.stringify([problems.map(({ message }) => message), warnings, busy]);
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

/** What has happened to the file or the server, and what can be done about it. */
function showNotices() {
  const { file, draft, outside } = state;
  if (!file) return;
  const since = draft?.revision === file.revision ? "" : ", made before the file last changed";
  const notices = [
    outside === "offline" && [
      "The server has stopped. Start qcore design again to go on, or download the model.",
      button("Download", download),
    ],
    outside === "changed" && [`${file.name} has changed on disk.`, button("Reload", reopen)],
    outside === "removed" && [`${file.name} is gone from the disk; saving writes it again.`],
    draft && [
      `This browser holds unsaved changes to ${file.name}${since}.`,
      button("Restore", restoreDraft),
      button("Forget them", discardDraft),
    ],
  ];
  byId("notices").replaceChildren(...notices.filter(Boolean).map((n) => element("p", {}, n)));
}

function showProgress() {
  const running = state.progress !== null;
  Object.assign(byId("progress"), { hidden: !running, value: state.progress ?? 0 });
  setText(byId("simulate"), running ? "Cancel" : "Simulate");
}

export function startStatus() {
  subscribe([...RESULTS, "solving"], showSummary);
  subscribe([...RESULTS, "notes", "progress", "outside"], showMessages);
  subscribe(["file", "draft", "outside"], showNotices);
  subscribe(["progress"], showProgress);
}
