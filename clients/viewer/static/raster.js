/**
 * Turns a strip into pixels, and keeps them, so that a frame draws only its new columns.
 *
 * Each channel only notes where its bar starts and ends, and one running sum down the column fills
 * all bars. So the cost does not depend on how tall the traces are, or how much they overlap.
 */

import { rgb } from "./theme.js";

/** @import {Strip} from "./strip.js" */
/**
 * @typedef {object} Pen
 * @property {string} colour
 * @property {number} opacity Of one trace. Where traces overlap, they add up.
 * @property {number} width Of a line, in pixels.
 * @property {number} gain Pixels for one unit of the data.
 * @property {number[]} baselines For each channel, in pixels from the top; NaN hides it.
 * @property {number[]} reaches For each channel, how far it may stray from its baseline.
 */

const LEVELS = 32;
const MAX_OVERLAPS = 24;

export class Raster {
  /**
   * @param {Strip} strip
   * @param {number} height
   */
  constructor(strip, height) {
    this.strip = strip;
    this.height = height;
    /** A ring of columns, like the strip's. */
    this.canvas = new OffscreenCanvas(strip.columns, height);
    /** What the pixels show: the columns before `stop`, about these centres, in this pen. */
    this.drawn = { stop: 0, centres: strip.centres, pen: "", colours: new Uint32Array(0) };
  }

  /**
   * @param {CanvasRenderingContext2D} context
   * @param {number} left
   * @param {number} top
   * @param {Pen} pen
   */
  paint(context, left, top, pen) {
    const { strip, canvas, height } = this;
    const { columns, stop, centres } = strip;
    const signature = JSON.stringify(pen);
    if (signature !== this.drawn.pen || centres !== this.drawn.centres) {
      this.drawn = { stop: 0, centres, pen: signature, colours: palette(pen) };
    }
    const start = Math.max(this.drawn.stop, stop - columns);
    if (start < stop) {
      const image = rasterise(strip, start, height, pen, this.drawn.colours);
      for (const wrap of [0, columns]) {
        canvas.getContext("2d")?.putImageData(image, (start % columns) - wrap, 0);
      }
      this.drawn.stop = stop;
    }
    const seam = stop % columns;
    const older = columns - seam;
    context.drawImage(canvas, seam, 0, older, height, left, top, older, height);
    if (seam) context.drawImage(canvas, 0, 0, seam, height, left + older, top, seam, height);
  }
}

/**
 * The strip's columns from `start` on, on a clear ground.
 * @param {Strip} strip
 * @param {number} start
 * @param {number} height
 * @param {Pen} pen
 * @param {Uint32Array} colours
 */
function rasterise({ values, centres, channels, columns, stop }, start, height, pen, colours) {
  const { gain, width } = pen;
  const count = stop - start;
  const image = new ImageData(count, height);
  const pixels = new Uint32Array(image.data.buffer);
  const zeros = Float64Array.from(pen.baselines, (y, channel) => y + centres[channel] * gain);
  const tops = zeros.map((_, at) => Math.max(0, pen.baselines[at] - pen.reaches[at]));
  const bottoms = zeros.map((_, at) => Math.min(height, pen.baselines[at] + pen.reaches[at]));
  const edges = new Float64Array(height + 2);
  for (let x = 0; x < count; x++) {
    edges.fill(0);
    let at = ((start + x) % columns) * channels * 2;
    for (let channel = 0; channel < channels; channel++) {
      let bottom = zeros[channel] - values[at++] * gain + width / 2;
      let top = zeros[channel] - values[at++] * gain - width / 2;
      if (!(top < bottom)) continue;
      // What leaves its space stays visible along its border.
      top = Math.max(tops[channel], Math.min(top, bottoms[channel] - width));
      bottom = Math.min(bottoms[channel], Math.max(bottom, tops[channel] + width));
      // An edge between two pixels is shared between them, which smooths the line.
      const first = top | 0;
      const last = bottom | 0;
      edges[first] += 1 - (top - first);
      edges[first + 1] += top - first;
      edges[last] -= 1 - (bottom - last);
      edges[last + 1] -= bottom - last;
    }
    for (let y = 0, cover = 0; y < height; y++) {
      cover += edges[y];
      const level = (cover * LEVELS + 0.5) | 0;
      if (level > 0) pixels[y * count + x] = colours[Math.min(level, colours.length - 1)];
    }
  }
  return image;
}

/**
 * The pixel for each depth of cover.
 * @param {Pen} pen
 */
function palette({ colour, opacity }) {
  const ink = rgb(colour);
  const bytes = new Uint8ClampedArray(4 * LEVELS * MAX_OVERLAPS);
  for (let level = 1; level < LEVELS * MAX_OVERLAPS; level++) {
    const cover = level / LEVELS;
    bytes.set(ink, 4 * level);
    bytes[4 * level + 3] = 255 * (cover < 1 ? cover * opacity : 1 - (1 - opacity) ** cover);
  }
  return new Uint32Array(bytes.buffer);
}
