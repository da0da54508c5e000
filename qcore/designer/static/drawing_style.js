// How the elements of the drawing look.

import { BOX } from "./layout.js";

const [INK, SOFT, LINE, ACCENT, BAD, WASH] = [
  "#1c2433",
  "#5d687a",
  "#8792a5",
  "#2557c7",
  "#b9202f",
  "#f5f7fa",
];
const CLASS = "#7a55b8";
const TEXT = {
  label: "data(label)",
  "font-family": "system-ui, Segoe UI, Helvetica, Arial, sans-serif",
  "font-size": 12,
  "min-zoomed-font-size": 6,
  color: SOFT,
};
const BACKED = {
  "text-background-color": WASH,
  "text-background-opacity": 1,
  "text-background-padding": 2,
};

export const STYLE = Object.entries({
  node: {
    ...TEXT,
    width: 1,
    height: 1,
    "background-opacity": 0,
    events: "no",
    "overlay-opacity": 0,
  },
  "node.station": {
    ...BOX,
    events: "yes",
    shape: "round-rectangle",
    "background-color": "data(colour)",
    "background-opacity": 1,
    "border-width": 1,
    "border-color": LINE,
    color: INK,
    "font-size": 14,
    "font-weight": "bold",
    "text-valign": "center",
    "z-index": 2,
  },
  "node.station[?long]": {
    "font-size": 12,
    "text-wrap": "wrap",
  },
  "node.station[?instant]": { shape: "round-hexagon" },
  "node.tags": { ...BACKED, "font-size": 11, "text-valign": "top" },
  "node.caption": {
    ...BACKED,
    "text-valign": "bottom",
    "text-wrap": "wrap",
    "line-height": 1.2,
    "text-max-width": 210,
  },
  "node.caption[?lossy], node.caption[?faulty]": { color: BAD },
  "node.caption[?faulty]": { "z-index": 3, "text-background-color": "#fdf1f2" },
  "node.station[?chosen]": {
    "underlay-color": ACCENT,
    "underlay-opacity": 0.3,
    "underlay-padding": 6,
  },
  "node.station[?faulty]": { "border-color": BAD, "border-width": 3 },
  "node.source": { width: 9, height: 9, "background-opacity": 1, "background-color": SOFT },
  "node.source, node.sink": { "text-margin-y": -4 },
  edge: {
    ...TEXT,
    ...BACKED,
    width: 1.6,
    "curve-style": "straight",
    "line-color": LINE,
    "target-arrow-color": LINE,
    "target-arrow-shape": "triangle",
    "overlay-opacity": 0,
  },
  "edge[?faint]": { "line-opacity": 0.3 },
  "edge.outer": { events: "no", width: 1.2 },
  "edge[bend != 0]": {
    "curve-style": "unbundled-bezier",
    "control-point-distances": "data(bend)",
    "control-point-weights": 0.5,
  },
  "edge:loop": {
    "curve-style": "bezier",
    "loop-direction": "0deg",
    "loop-sweep": "50deg",
    "control-point-step-size": 56,
  },
  "edge.overflow, edge.abandon": {
    "line-style": "dashed",
    "line-color": "#c2762b",
    "target-arrow-color": "#c2762b",
  },
  "edge.abandon": { "line-style": "dotted" },
  "edge.classes": { "line-color": CLASS, "target-arrow-color": CLASS, color: CLASS },
  "edge[?blocks]": { "target-arrow-shape": "triangle-tee", "arrow-scale": 1.3 },
  "edge[?near]": {
    "line-color": ACCENT,
    "target-arrow-color": ACCENT,
    color: ACCENT,
    width: 2.2,
    "z-index": 1,
  },
  "edge[?chosen]": { width: 4 },
}).map(([selector, style]) => ({ selector, style }));
