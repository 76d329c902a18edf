/** The part of one stream that is on the screen: the lowest and highest value in each column. */

export class Strip {
  /**
   * @param {string} stream
   * @param {number} channels
   * @param {number} columns
   */
  constructor(stream, channels, columns) {
    this.stream = stream;
    this.channels = channels;
    this.columns = columns;
    /** (columns, channels, 2), in a ring; NaN where there are no data. */
    this.values = new Float32Array(columns * channels * 2).fill(Number.NaN);
    /** The number of columns so far. Column k lies at k modulo `columns`. */
    this.stop = 0;
    /** The value of each channel that is drawn as its zero. Replaced, never altered. */
    this.centres = new Float64Array(channels).fill(Number.NaN);
    /** A peak-to-peak size that most channels stay within, or 0 if all are flat. */
    this.extent = 0;
  }

  /** @param {Float32Array} fresh The columns that are new. */
  append(fresh) {
    const { values, channels, columns } = this;
    const at = (this.stop % columns) * channels * 2;
    const fits = values.length - at;
    values.set(fresh.subarray(0, fits), at);
    values.set(fresh.subarray(fits));
    this.stop += fresh.length / (channels * 2) || 0;
  }

  /** Measure the channels, and centre those that have drifted. The others stay where they are. */
  measure() {
    const { values, channels } = this;
    const counts = new Uint32Array(channels);
    const lows = new Float64Array(channels).fill(Number.POSITIVE_INFINITY);
    const highs = new Float64Array(channels).fill(Number.NEGATIVE_INFINITY);
    const sums = new Float64Array(channels);
    for (let at = 0; at < values.length; ) {
      for (let channel = 0; channel < channels; channel++) {
        const low = values[at++];
        const high = values[at++];
        if (!(low <= high)) continue;
        counts[channel]++;
        sums[channel] += low + high;
        if (low < lows[channel]) lows[channel] = low;
        if (high > highs[channel]) highs[channel] = high;
      }
    }
    const extents = highs.map((high, channel) => high - lows[channel]);
    const sorted = extents.filter((extent) => extent > 0).sort();
    this.extent = sorted[Math.floor(0.7 * sorted.length)] ?? 0;
    const means = sums.map((sum, channel) => sum / (2 * counts[channel]));
    /** @type {(mean: number, channel: number) => boolean} */
    const drifted = (mean, channel) =>
      counts[channel] > 0 && !(Math.abs(mean - this.centres[channel]) <= extents[channel] / 4);
    if (!means.some(drifted)) return;
    this.centres = means.map((mean, channel) =>
      drifted(mean, channel) ? mean : this.centres[channel],
    );
  }
}
