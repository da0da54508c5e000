// The selected station's queue-length distribution: bars for analysis, dots for simulation.

import { call } from "./api.js";
import { byId, element, shape } from "./dom.js";
import { number } from "./format.js";
import { liveAnalysis, RESULTS, selected, state, subscribe } from "./store.js";

const [LEFT, RIGHT, TOP, BOTTOM] = [40, 8, 10, 34];
const figure = byId("distribution");
let shownKey = null;
let fetching = false;

/** A round step that cuts a span into at most `parts`. */
function stepFor(span, parts) {
  const power = 10 ** Math.floor(Math.log10(span / parts));
  return power * [1, 2, 5, 10].find((factor) => factor * power * parts >= span);
}

function multiples(step, most) {
  return Array.from({ length: Math.floor(most / step + 1e-9) + 1 }, (_, i) => i * step);
}

function plot({ width, bars }, kinds) {
  const [across, down] = [figure.clientWidth - 28, figure.clientHeight - 52];
  const count = bars[0].length;
  const tallest = Math.max(...bars.flat(), 1e-9);
  const step = stepFor(tallest, 5);
  const top = step * Math.ceil(tallest / step);
  const pitch = (across - LEFT - RIGHT) / count;
  const x = (bar) => LEFT + pitch * (bar + 0.5);
  const y = (chance) => down - BOTTOM - ((down - BOTTOM - TOP) * Math.max(chance, 0)) / top;
  const text = (words, at, anchor = "middle") =>
    shape("text", { ...at, "text-anchor": anchor }, words);

  const grid = multiples(step, top).flatMap((chance) => [
    shape("line", { class: "grid", x1: LEFT, x2: across - RIGHT, y1: y(chance), y2: y(chance) }),
    text(number(chance), { x: LEFT - 5, y: y(chance) + 4 }, "end"),
  ]);
  const ticks = multiples(Math.max(1, stepFor(count * width, 6)), count * width - 1).map((jobs) =>
    text(number(jobs), { x: x((jobs + 0.5) / width - 0.5), y: down - BOTTOM + 14 }),
  );
  const mark = (kind) => (chance, bar) => {
    const jobs = width === 1 ? bar : `${bar * width} to ${(bar + 1) * width - 1}`;
    const tip = shape("title", {}, `${kind}: P(${jobs} jobs) = ${number(chance)}`);
    if (kind === "simulation") {
      return shape(
        "circle",
        { class: kind, cx: x(bar), cy: y(chance), r: count > 40 ? 1.5 : 3 },
        tip,
      );
    }
    const thickness = count > 40 ? pitch : 0.84 * pitch;
    const box = {
      x: x(bar) - thickness / 2,
      y: y(chance),
      width: thickness,
      height: y(0) - y(chance),
    };
    return shape("rect", { class: kind, ...box }, tip);
  };
  const axis = `jobs waiting or in service${width > 1 ? `, ${width} to a bar` : ""}`;
  const marks = kinds.flatMap((kind, index) => bars[index].map(mark(kind)));
  const label = text(axis, { x: (LEFT + across) / 2, y: down - 3 });
  return [
    element(
      "div",
      { class: "key" },
      kinds.map((kind) => element("span", { class: kind }, kind)),
    ),
    shape(
      "svg",
      { viewBox: `0 0 ${across} ${down}`, role: "img", "aria-label": axis },
      grid,
      ticks,
      marks,
      label,
    ),
  ];
}

const hint = (words) => [element("p", { class: "hint" }, words)];

async function contents(station, results) {
  if (!station) return hint("Select a station to see its distribution.");
  if (!results.length) return hint(state.problem ? "There is no result for this model." : "");
  const [[, first]] = results;
  const request = {
    station: first.names.get(station.id),
    results: results.map(([, result]) => result.number),
  };
  try {
    return plot(
      await call("distributions", request),
      results.map(([kind]) => kind),
    );
  } catch (problem) {
    // Some methods give means only; a simulation still has its distribution.
    return results.length > 1 ? contents(station, results.slice(1)) : hint(problem.message);
  }
}

async function draw() {
  const station = selected();
  const both = {
    analysis: liveAnalysis(),
    simulation: state.simulation?.result,
  };
  const results = Object.entries(both).filter(([, result]) => result?.names.has(station?.id));
  const key = String([
    station?.id,
    station?.name,
    !state.problem,
    results.map(([, result]) => result.number),
  ]);
  if (fetching || key === shownKey) return;
  [fetching, shownKey] = [true, key];
  const parts = await contents(station, results);
  const title = station ? `Queue length at ${station.name}` : "Queue length";
  figure.replaceChildren(element("figcaption", {}, title), ...parts);
  fetching = false;
  draw();
}

export function startChart() {
  subscribe(["selection", ...RESULTS], draw);
}
