/** Paints the traces with their names, scale bars, time axis and events. */

import { clock, quantity, roundDown, rounded } from "./format.js";
import { Raster } from "./raster.js";
import { colour, font, streamColour } from "./theme.js";

/** @import {Strip} from "./strip.js" */
/** @import {Mark} from "./types.js" */
/**
 * @typedef {object} Pane Streams that share a scale.
 * @property {Strip[]} strips
 * @property {number} span The size of a signal that fills one row.
 *
 * @typedef {object} Scene
 * @property {Pane[]} panes
 * @property {string[]} names
 * @property {string} unit
 * @property {boolean} stacked
 * @property {Set<string>} bad
 * @property {string | null} selected
 * @property {Mark[]} marks
 * @property {number} stop The sample at the right edge.
 * @property {number} seconds
 * @property {number} rate
 * @property {boolean} paused
 */

const MAX_PIXELS = 2.5e6;
// Beyond this many events, triggers shrink to ticks.
const MAX_LINES = 20;
const MARK_COLOURS = { trigger: "trigger", marker: "marker", gap: "bad", burst: "warn" };

export class Scope {
  /** @param {HTMLCanvasElement} canvas */
  constructor(canvas) {
    this.canvas = canvas;
    this.context = /** @type {CanvasRenderingContext2D} */ (
      canvas.getContext("2d", { alpha: false })
    );
    /** Pixels of the canvas for one of the page. */
    this.density = 1;
    /** The height of text, which is the measure of every margin. */
    this.em = 12;
    this.left = 0;
    this.columns = 0;
    /** @type {{top: number, height: number}[]} */
    this.boxes = [];
    /** @type {WeakMap<Strip, Raster>} */
    this.rasters = new WeakMap();
  }

  /**
   * Fit the canvas to its place on the page.
   * @param {string[]} names
   * @param {number} panes
   */
  arrange(names, panes) {
    const { canvas, context } = this;
    const { clientWidth, clientHeight } = canvas;
    this.density = Math.min(devicePixelRatio, Math.sqrt(MAX_PIXELS / (clientWidth * clientHeight)));
    canvas.width = Math.round(clientWidth * this.density);
    canvas.height = Math.round(clientHeight * this.density);
    const { size, family } = font();
    const em = size * this.density;
    context.font = `${em}px ${family}`;
    context.textBaseline = "middle";
    const widest = Math.max(2 * em, ...names.map((name) => context.measureText(name).width));
    this.em = em;
    this.left = Math.round(Math.min(widest, 10 * em) + 1.8 * em);
    this.columns = Math.max(16, Math.round(canvas.width - this.left - 5 * em));
    const share = (canvas.height - 1.6 * em) / panes;
    this.boxes = Array.from({ length: panes }, (_, index) => ({
      top: Math.round(index * share + 1.7 * em),
      height: Math.max(8, Math.round(share - 1.7 * em)),
    }));
  }

  /**
   * The row under a height on the page, or -1.
   * @param {number} offsetY
   * @param {number} rows
   */
  rowAt(offsetY, rows) {
    const places = this.boxes.map(({ top, height }) => (offsetY * this.density - top) / height);
    return Math.round((rows + 1) * (places.find((place) => place >= 0 && place < 1) ?? 0)) - 1;
  }

  /** @param {Scene} scene */
  paint(scene) {
    const { context, canvas, left, em } = this;
    context.fillStyle = colour("panel");
    context.fillRect(0, 0, canvas.width, canvas.height);
    this.paintTimeAxis(scene);
    scene.panes.forEach((pane, index) => {
      const { top, height } = this.boxes[index];
      // Half a row is left at each end, or the outer traces would look saturated.
      const row = scene.stacked ? height / (scene.names.length + 1) : height;
      const baselines = scene.names.map((name, at) => {
        if (scene.stacked) return (at + 1) * row;
        return scene.bad.has(name) ? Number.NaN : row / 2;
      });
      if (scene.stacked) this.paintNames(scene, top + row / 2, row);
      const opacity = scene.stacked ? 0.95 : Math.max(0.25, scene.names.length ** -0.4);
      const gain = row / pane.span;
      const reaches = scene.names.map((name) => (scene.bad.has(name) ? row / 2 : height));
      let x = 0;
      for (const strip of pane.strips) {
        const ink = streamColour(strip.stream);
        const pen = { colour: ink, opacity, width: this.density, gain, baselines, reaches };
        const raster = this.rasters.get(strip) ?? new Raster(strip, height);
        this.rasters.set(strip, raster);
        raster.paint(context, left, top, pen);
        x += this.text(strip.stream, x, top - 0.8 * em, ink) + em;
      }
      this.paintScaleBar(gain, scene.unit, top, height);
      this.paintMarks(scene, pane, index, x);
    });
  }

  /**
   * Write text, and return its width.
   * @param {string} text
   * @param {number} x
   * @param {number} y
   * @param {string} ink
   * @param {CanvasTextAlign} align
   * @param {number} [maxWidth] The width into which it is squeezed.
   */
  text(text, x, y, ink, align = "left", maxWidth = undefined) {
    this.context.fillStyle = ink;
    this.context.textAlign = align;
    this.context.fillText(text, x, y, maxWidth);
    return this.context.measureText(text).width;
  }

  /** @param {Scene} scene */
  paintTimeAxis({ seconds, stop, rate, paused }) {
    const { context, left, columns, em } = this;
    const y = this.canvas.height - 0.6 * em;
    const tick = roundDown(seconds / 5);
    for (let ticks = 0; ticks * tick <= seconds * 1.001; ticks++) {
      const x = Math.round(left + columns * (1 - (ticks * tick) / seconds));
      context.fillStyle = colour("line");
      for (const { top, height } of this.boxes) context.fillRect(x, top, 1, height);
      if (ticks) this.text(`−${rounded(ticks * tick)} s`, x, y, colour("muted"), "center");
    }
    const now = `${paused ? "paused at " : ""}${clock(stop / rate)}`;
    this.text(now, left + columns, y, colour(paused ? "warn" : "muted"), "center");
  }

  /**
   * @param {Scene} scene
   * @param {number} top
   * @param {number} row
   */
  paintNames({ names, bad, selected }, top, row) {
    const { context, left, em } = this;
    const every = Math.ceil((1.05 * em) / row);
    names.forEach((name, index) => {
      if (name === selected || bad.has(name)) {
        context.fillStyle = `${colour(name === selected ? "muted" : "bad")}30`;
        context.fillRect(0, top + index * row, left + this.columns, row);
      }
      if (index % every) return;
      const ink = colour(bad.has(name) ? "bad" : name === selected ? "text" : "muted");
      const label = bad.has(name) ? `✕ ${name}` : name;
      this.text(label, left - 0.5 * em, top + (index + 0.5) * row, ink, "right", left - 0.5 * em);
    });
  }

  /**
   * @param {number} gain
   * @param {string} unit
   * @param {number} top
   * @param {number} height
   */
  paintScaleBar(gain, unit, top, height) {
    const { context, em } = this;
    const size = roundDown(Math.min(4 * em, height) / gain);
    const x = Math.round(this.left + this.columns + 0.6 * em);
    const middle = top + height / 2;
    context.fillStyle = colour("text");
    context.fillRect(x, middle - (size * gain) / 2, 2 * this.density, size * gain);
    this.text(quantity(size, unit), x + 0.5 * em, middle, colour("text"), "left", 3.8 * em);
  }

  /**
   * @param {Scene} scene
   * @param {Pane} pane
   * @param {number} index Of the pane.
   * @param {number} free Where labels may start.
   */
  paintMarks({ marks, stop, seconds, rate }, pane, index, free) {
    const { context, left, columns, em } = this;
    const { top, height } = this.boxes[index];
    /** @param {number} sample */
    const place = (sample) =>
      left + columns * Math.max(0, Math.min(1, 1 - (stop - sample) / (seconds * rate)));
    for (const { kind, sample, samples, label, stream } of marks) {
      if (stream && !pane.strips.some((strip) => strip.stream === stream)) continue;
      const x = Math.round(place(sample));
      const ink = colour(MARK_COLOURS[kind]);
      context.fillStyle = `${ink}40`;
      context.fillRect(x, top, place(sample + samples) - x, height);
      context.fillStyle = kind === "trigger" ? `${ink}90` : ink;
      const short = kind === "trigger" && marks.length > MAX_LINES;
      context.fillRect(x, top, Math.ceil(this.density), short ? em / 2 : height);
      // Two panes share the labels, so that frequent triggers do not crowd a marker out.
      const home = stream || this.boxes.length === 1 ? index : Number(kind !== "trigger");
      if (home !== index || (kind === "trigger" && x < free)) continue;
      const start = Math.max(x, free);
      free = start + this.text(label, start, top - 0.8 * em, ink) + 0.5 * em;
    }
  }
}
