// The numbers of one series: unpacked, joined with the events' close-ups, and thinned to the screen.
// A line is {x, low, high, rows}: the time, the extremes and the size of each bin. NaN is no reading.

function bytesOf(base64) {
  const text = atob(base64), bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return bytes.buffer;
}

function unpack([origin, scale, base64]) {
  return new Float64Array(new Float32Array(bytesOf(base64))).map((value) => origin + scale * value);
}

/** How many of the rising values are below the limit. */
function countBelow(values, limit) {
  let low = 0, high = values.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (values[middle] < limit) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** Each patch {from, to, line} takes the place of those bins. Patches are in order, and apart. */
function patched(line, patches) {
  if (!patches.length) return line;
  const size = patches.reduce((sum, patch) => sum + patch.line.x.length - (patch.to - patch.from), line.x.length);
  const result = {};
  for (const part of Object.keys(line)) {
    const joined = (result[part] = new Float64Array(size));
    let read = 0, written = 0;
    for (const patch of patches) {
      joined.set(line[part].subarray(read, patch.from), written);
      joined.set(patch.line[part], (written += patch.from - read));
      [read, written] = [patch.to, written + patch.line.x.length];
    }
    joined.set(line[part].subarray(read), written);
  }
  return result;
}

class Series {
  constructor(data) {
    Object.assign(this, data);
    this.lines = new Map();
    const closeUps = this.events.flatMap((event) => [event.closeUp, event.closeBands]).filter(Boolean);
    this.closeUps = closeUps.sort((one, other) => other.rowsPerBin - one.rowsPerBin); // The finest come last.
    this.overviews = [this.whole, this.bands].filter(Boolean);
    for (const stretch of [...this.overviews, ...closeUps]) stretch.x = new Float64Array(bytesOf(stretch.x));
  }

  /** A channel's expected band as `thinned` gives it, if it has one. */
  expected(channel, range, columns) {
    const key = `expected ${channel}`;
    return this.bands?.lines[key] && this.thinned(key, range, columns);
  }

  /** A channel by its number, its band as "expected 3", or "score". */
  line(key) {
    if (this.lines.has(key)) return this.lines.get(key);
    const whole = this.overviews.find((own) => key in own.lines);
    const lineOf = ({ x, lines, rowsPerBin }) => {
      const [low, high = low] = lines[key].map(unpack);
      return { x, low, high, rows: new Float64Array(x.length).fill(rowsPerBin) };
    };
    let line = lineOf(whole);
    for (const closeUp of this.closeUps.filter((own) => key in own.lines)) {
      const next = whole.x[countBelow(whole.x, closeUp.x.at(-1) + this.axis.step * 1e-3)] ?? Infinity;
      const [from, to] = [closeUp.x[0], next].map((x) => countBelow(line.x, x));
      line = patched(line, [{ from, to, line: lineOf(closeUp) }]);
    }
    const gaps = this.spans.gap.map(([start]) => {
      const at = countBelow(line.x, start);
      return { from: at, to: at, line: { x: [start], low: [NaN], high: [NaN], rows: [0] } };
    });
    this.lines.set(key, patched(line, gaps));
    return this.lines.get(key);
  }

  /** The bins in a range and one on either side, joined where they share one of so many columns. */
  thinned(key, [from, to], columns) {
    const line = this.line(key), shown = { x: [], low: [], high: [], coarsest: 1 };
    const stop = Math.min(line.x.length, countBelow(line.x, to) + 1);
    const columnOf = (i) => Math.floor(((line.x[i] - from) / (to - from)) * columns);
    const add = (x, low, high) => {
      shown.x.push(x);
      shown.low.push(low <= high ? low : null);
      shown.high.push(low <= high ? high : null);
    };
    for (let i = Math.max(0, countBelow(line.x, from) - 1); i < stop; ) {
      const column = columnOf(i), x = line.x[i];
      let low = Infinity, high = -Infinity;
      for (; i < stop && columnOf(i) === column; i++) {
        if (line.low[i] < low) low = line.low[i];
        if (line.high[i] > high) high = line.high[i];
        if (column >= 0 && column < columns) shown.coarsest = Math.max(shown.coarsest, line.rows[i]);
      }
      add(x, low, high);
      if (low <= high && i < stop && Number.isNaN(line.low[i - 1]) && columnOf(i) > column + 1) add(line.x[i - 1]);
    }
    return shown;
  }

  /** A thinned line without the points that touch a stop. Readings at rest would flatten the others. */
  whileRunning(shown) {
    const ends = this.spans.off.map(([, end]) => end), slack = this.axis.step / 2;
    const isOff = shown.x.map((x, i) => this.spans.off[countBelow(ends, x + slack)]?.[0] < (shown.x[i + 1] ?? x + this.axis.step) - slack);
    const [low, high] = [shown.low, shown.high].map((values) => values.map((value, i) => (isOff[i] ? null : value)));
    return { ...shown, low, high };
  }

  /** For each column, how many training deviations the channel's farthest reading is from its mean. */
  strayed(channel, [from, to], columns) {
    const line = this.line(channel), { mean, deviation } = this.channels[channel];
    const cells = new Array(columns).fill(null), scale = columns / (to - from);
    if (mean === null) return cells;
    const unit = Math.max(deviation, 1e-6 * Math.abs(mean)) || 1e-6;
    const { off } = this.spans;
    for (let i = Math.max(0, countBelow(line.x, from) - 1), next = 0; i < line.x.length && line.x[i] < to; i++) {
      while (off[next]?.[1] <= line.x[i]) next++;
      // A machine at rest is far from usual, and that is no news.
      if (off[next]?.[0] <= line.x[i] && (line.x[i + 1] ?? this.range[1]) <= off[next][1] + this.axis.step / 2) continue;
      const far = Math.max(line.high[i] - mean, mean - line.low[i]) / unit;
      if (Number.isNaN(far)) continue;
      const first = Math.floor((line.x[i] - from) * scale);
      const stop = Math.max(first + 1, Math.floor(((line.x[i + 1] ?? this.range[1]) - from) * scale));
      for (let column = Math.max(0, first); column < Math.min(stop, columns); column++) {
        cells[column] = Math.max(cells[column], far);
      }
    }
    return cells;
  }

  /** A reading, with no more digits than matter and than the packing kept. */
  format(key, value, coarseness = 1) {
    const { mean, deviation } = this.channels[key] ?? { mean: 0, deviation: value * 10 };
    const size = Math.max(Math.abs(deviation || value) / 1e4, Math.abs(value - mean) / 1e5) || 1;
    const decimals = -Math.floor(Math.log10(size * coarseness));
    return String(Number(decimals > 20 ? value.toPrecision(5) : value.toFixed(Math.max(0, decimals))));
  }

  /** Plotly would read a number as a time in the viewer's zone, so dates go to it as text. */
  toAxis(x) {
    return this.axis.isDate ? new Date(Math.round(x)).toISOString().slice(0, -1).replace("T", " ") : x;
  }

  /** Plotly leaves off the zeros at the end of a time. */
  fromAxis(x) {
    if (!this.axis.isDate) return x;
    const [year, month, day, hours = 0, minutes = 0, seconds = 0] = x.split(/[- :]/).map(Number);
    return Date.UTC(year, month - 1, day, hours, minutes) + 1000 * seconds;
  }
}
