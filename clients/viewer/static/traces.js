/** The Traces panel: asks for the columns that are new, and paints thirty times a second. */

import { button, find, menu, typed, write } from "./dom.js";
import { look } from "./link.js";
import { chosenChannels, chosenPanes, offerChoices, revealSelected, turnPage } from "./picker.js";
import { Scope } from "./scope.js";
import { badChannels, on, select, store } from "./store.js";
import { Strip } from "./strip.js";

/** @import {Scene} from "./scope.js" */

const FRAME_MS = 30;
const MEASURE_MS = 1000;
const ZOOM = Math.SQRT2;
// A butterfly's row is the whole pane, and needs space for its larger channels.
const ROW_HEIGHT = { stacked: 1.1, butterfly: 2.5 };

const canvas = typed("#traces-canvas", HTMLCanvasElement);
const scope = new Scope(canvas);

/** @type {Scene | null} */
let scene = null;
/** @type {number | null} The column after the strips' newest. */
let after = null;
/** @type {number | null} The sample at which the picture stands still. */
let pausedAt = null;
let automatic = true;
let outdated = true;
let dirty = false;
let asking = false;
let askedAt = 0;
let measuredAt = 0;

function rebuild() {
  const stacked = menu("#traces-mode").value === "stacked";
  const channels = chosenChannels(stacked);
  const names = channels.map(({ name }) => name);
  const unit = channels[0]?.unit ?? "T";
  const panes = chosenPanes();
  scope.arrange(stacked ? names : [], panes.length);
  // A scale that was set by hand lasts while the same kind of picture is shown.
  const before = scene?.unit === unit && scene.stacked === stacked ? scene.panes : [];
  scene = {
    panes: panes.map((streams) => ({
      strips: streams.map((stream) => new Strip(stream, names.length, scope.columns)),
      span: before.find(({ strips }) => strips[0].stream === streams[0])?.span ?? 0,
    })),
    names,
    unit,
    stacked,
    bad: badChannels(),
    selected: store.selected,
    marks: [],
    stop: scene?.stop ?? 0,
    seconds: Number(menu("#traces-seconds").value),
    rate: store.rig?.rate ?? 1,
    paused: pausedAt !== null,
  };
  after = null;
  outdated = false;
  dirty = true;
}

/** @param {Scene} shown */
async function fetchColumns(shown) {
  const strips = shown.panes.flatMap((pane) => pane.strips);
  const width = (shown.seconds * shown.rate) / scope.columns;
  const reply = await look("traces", {
    run: store.rig?.run,
    streams: strips.map(({ stream }) => stream),
    channels: shown.names,
    width,
    columns: scope.columns,
    after,
    until: pausedAt,
  });
  if (!reply || shown !== scene) return;
  for (const [index, strip] of strips.entries()) strip.append(reply.extremes[index]);
  if (after === null || askedAt - measuredAt > MEASURE_MS) {
    measuredAt = askedAt;
    for (const strip of strips) strip.measure();
    rescale(shown, after === null);
  }
  dirty ||= after !== reply.stop;
  after = reply.stop;
  shown.stop = reply.stop * width;
  shown.marks = reply.marks;
  if (pausedAt !== null) pausedAt = Math.min(pausedAt, shown.stop + width);
}

/**
 * The automatic scale moves only when it is well off, so that the picture does not breathe.
 * @param {Scene} shown
 * @param {boolean} afresh
 */
function rescale({ panes, stacked }, afresh) {
  for (const pane of panes) {
    const wanted = pane.strips[0].extent * ROW_HEIGHT[stacked ? "stacked" : "butterfly"];
    const off = afresh || wanted > 1.6 * pane.span || wanted < pane.span / 2;
    if (wanted && (!pane.span || (automatic && off))) pane.span = wanted;
  }
}

/** @param {number} now */
function frame(now) {
  requestAnimationFrame(frame);
  if (!store.rig || !canvas.clientWidth || !canvas.clientHeight) return;
  if (outdated) rebuild();
  if (!scene) return;
  if (!asking && now - askedAt >= FRAME_MS && (pausedAt === null || after === null)) {
    [asking, askedAt] = [true, now];
    fetchColumns(scene).finally(() => {
      asking = false;
    });
  }
  if (dirty) {
    scope.paint(scene);
    canvas.dataset.sample = `${Math.round(scene.stop)}`;
    dirty = false;
  }
}

function outdate() {
  outdated = true;
}

/** @param {number | null} sample */
function pause(sample) {
  pausedAt = sample;
  button("#traces-pause").ariaPressed = `${sample !== null}`;
  write(button("#traces-pause"), sample === null ? "Pause" : "Resume");
}

/**
 * Pause, and move by half a screen.
 * @param {number} direction
 */
export function scroll(direction) {
  if (!scene) return;
  const screen = scene.seconds * scene.rate;
  pause(Math.max(screen / 2, (pausedAt ?? scene.stop) + (direction * screen) / 2));
  outdate();
}

/** @param {number | null} factor Null for the automatic scale. */
function zoom(factor) {
  automatic = factor === null;
  button("#traces-auto").ariaPressed = `${automatic}`;
  for (const pane of scene?.panes ?? []) pane.span /= factor ?? 1;
  if (scene) rescale(scene, true);
  dirty = true;
}

button("#traces-pause").onclick = () => {
  if (!scene) return;
  scene.paused = pausedAt === null;
  pause(scene.paused ? scene.stop : null);
  dirty = true;
};
button("#traces-larger").onclick = () => zoom(ZOOM);
button("#traces-smaller").onclick = () => zoom(1 / ZOOM);
button("#traces-auto").onclick = () => zoom(null);
for (const [name, by] of Object.entries({ previous: -1, next: 1 })) {
  button(`#traces-${name}`).onclick = () => {
    turnPage(by);
    outdate();
  };
}
canvas.onclick = ({ offsetY }) => {
  const name = scene?.stacked ? scene.names[scope.rowAt(offsetY, scene.names.length)] : null;
  if (name) select(name === store.selected ? null : name);
};
find("#traces").addEventListener("change", outdate);
find("#traces-filter").addEventListener("input", outdate);
new ResizeObserver(outdate).observe(canvas);
on("look", () => {
  dirty = true;
});
on("rig", () => {
  offerChoices();
  pause(null);
  outdate();
});
on("selected", () => {
  if (!scene) return;
  scene.selected = store.selected;
  dirty = true;
  if (!scene.selected || scene.names.includes(scene.selected)) return;
  revealSelected();
  outdate();
});
on("state", () => {
  if (scene && store.state) scene.bad = badChannels();
});
zoom(null);
requestAnimationFrame(frame);
