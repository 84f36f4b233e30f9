// Signals over the score on one time axis, over a heat map if there are many channels.

const MOST_LANES = 10, LANE_TITLE = 19;
// What a sheet of paper has room for, lying on its side.
const PRINTED_HEIGHT = 540;

/** A range with two or three round ticks. In so low a lane, plotly often gives one, which is no scale. */
function laneScale(shown, band) {
  // The middle of the band is enough. All of a wide one would flatten the trace.
  const expected = band?.low.map((low, i) => (low === null ? null : (low + band.high[i]) / 2)) ?? [];
  const values = [...shown.low, ...shown.high, ...expected].filter((value) => value !== null);
  if (!values.length) return { tickvals: [], ticktext: [] };
  const low = Math.min(...values), high = Math.max(...values), spread = high - low;
  if (!(spread > 1e-12 * Math.abs(high))) {
    const reach = Math.abs(high) / 100 || 1;
    return { range: [high - reach, high + reach], ...ticksAt([Number(high.toPrecision(6))]) };
  }
  const range = [low - 0.08 * spread, high + 0.08 * spread], power = 10 ** Math.floor(Math.log10(spread));
  const steps = [10, 5, 4, 3, 2, 1, 0.5, 0.4].map((factor) => factor * power);
  const dtick = steps.find((step) => Math.floor(range[1] / step) > Math.ceil(range[0] / step));
  const first = Math.ceil(range[0] / dtick), length = Math.floor(range[1] / dtick) - first + 1;
  return { range, ...ticksAt(Array.from({ length }, (_, i) => Number(((first + i) * dtick).toPrecision(14)))) };
}

function ticksAt(tickvals) {
  const shortest = (value) => (String(value).length > value.toExponential().length + 2 ? value.toExponential() : String(value));
  return { tickvals, ticktext: tickvals.map(shortest) };
}

class Timeline {
  /** `chosen` is the span of the event whose picture is shown. */
  constructor(card, series, chosen) {
    Object.assign(this, { series, chosen, range: series.range });
    for (const part of ["timeline", "heat", "resolution"]) this[part] = card.querySelector(`.${part}`);
    this.isWide = series.channels.length > MOST_LANES;
    const all = [...series.channels.keys()];
    // Each clear event's first channel comes before any event's second.
    const leads = series.events.filter((event) => event.isClear).map((event) => event.lanes[0]);
    const blamed = new Set([...series.drifting, ...leads, ...series.events.filter((event) => event.isClear).flatMap((event) => event.lanes), ...series.mostUnusual]);
    this.lanes = this.usualLanes = this.isWide ? [...blamed].slice(0, 4) : [...new Set([...series.drifting, ...all])];
    this.addMenu(card);
    this.addTools(card);
    this.draw();
    for (const chart of this.isWide ? [this.timeline, this.heat] : [this.timeline]) {
      chart.on("plotly_relayout", (change) => this.follow(chart, change));
    }
    this.timeline.on("plotly_clickannotation", ({ index }) => {
      if (index < this.lanes.length) this.show(this.range, this.lanes.filter((_, lane) => lane !== index));
    });
    if (this.isWide) this.heat.on("plotly_click", ({ points }) => this.addLane(this.heatRows[points[0].y]));
  }

  /** An arrow key changes a closed menu at once. So keys only choose, and Enter or the button adds. */
  addMenu(card) {
    const menu = card.querySelector("select"), button = card.querySelector(".add");
    menu.add(new Option("Add a channel", ""));
    this.series.channels.forEach(({ name }, index) => menu.add(new Option(name, index)));
    let isByKey = false;
    const add = () => {
      if (menu.value) this.addLane(Number(menu.value));
      [menu.value, button.hidden] = ["", true];
    };
    menu.onpointerdown = () => (isByKey = false);
    menu.onkeydown = (event) => {
      isByKey = true;
      if (event.key !== "Enter" || !menu.value) return;
      event.preventDefault();
      add();
    };
    menu.onchange = () => (isByKey ? (button.hidden = !menu.value) : add());
    button.onclick = () => {
      menu.focus();
      add();
    };
  }

  addTools(card) {
    const shades = Object.keys(SHADES).filter((kind) => this.series.spans[kind].length).map((kind) => SHADES[kind]);
    for (const { name, fill, edge } of this.series.bands ? [EXPECTED, ...shades] : shades) {
      const entry = element(card.querySelector(".key"), "span");
      Object.assign(element(entry, "i").style, { background: fill, border: `1px solid ${edge}` });
      entry.append(name);
    }
    const moves = { earlier: [-0.5, -0.5], later: [0.5, 0.5], in: [0.25, -0.25], out: [-0.5, 0.5] };
    for (const button of card.querySelectorAll("[data-move]")) {
      const move = moves[button.dataset.move];
      button.onclick = () => {
        if (move) this.show(this.range.map((x, end) => x + move[end] * (this.range[1] - this.range[0])));
        else this.show(this.series.range, this.usualLanes);
      };
    }
  }

  addLane(channel) {
    this.show(this.range, [...new Set([...this.lanes, channel])]);
  }

  /** After a drag or a double click, the lines are thinned anew for the range. */
  follow(chart, change) {
    if (change["xaxis.autorange"]) this.show(this.series.range);
    else if (Object.keys(change).some((key) => key.startsWith("xaxis.range"))) {
      this.show(chart.layout.xaxis.range.map((end) => this.series.fromAxis(end)));
    }
  }

  show([from, to], lanes = this.lanes) {
    const [first, last] = this.series.range;
    const length = Math.min(Math.max(to - from, 4 * this.series.axis.step), last - first);
    const start = Math.max(first, Math.min(from, last - length));
    Object.assign(this, { range: [start, start + length], lanes });
    this.draw();
  }

  draw() {
    const { series, range } = this, width = this.timeline.clientWidth;
    const longest = series.channels.reduce((most, { name }) => Math.max(most, name.length), 0);
    const forNames = this.isWide && width > 600 ? Math.min(7 * longest + 7, width / 6) : 0;
    const margin = { l: Math.max(56, forNames), r: 8, pad: 2, t: 4, b: series.axis.title && series.axis.isDate ? 54 : 38 };
    const keys = [...this.lanes, "score"];
    const least = isPrinting() ? Math.min(66, Math.max(36, PRINTED_HEIGHT / keys.length)) : 66;
    const lane = Math.max(least, Math.min(120, (this.isWide ? 300 : 360) / keys.length));
    const hasLabels = series.spans.label.length > 0, foot = hasLabels ? 10 : 0, height = lane * keys.length + 20 + foot;
    const layout = {
      height: height + margin.t + margin.b, margin, annotations: [], hovermode: "x unified", hoversubplots: "axis",
      xaxis: timeAxis(series, range, { anchor: "free", position: 0, spikethickness: 1, spikecolor: GREY }),
      shapes: ["gap", "off"].flatMap((kind) => shade(series, kind, series.spans[kind], range, foot / height)),
    };
    layout.shapes.push(...shade(series, "label", series.spans.label, range, 1 / height, 7 / height), ...frame(series, this.chosen, range));
    let coarsest = 1;
    const traces = keys.flatMap((key, index) => {
      const id = index ? index + 1 : "", isScore = key === "score", top = 1 - (index * lane + LANE_TITLE) / height;
      const columns = width - margin.l - margin.r;
      const shown = series.thinned(key, range, columns), band = series.expected(key, range, columns);
      const domain = [isScore ? foot / height : 1 - ((index + 1) * lane) / height, top];
      // A channel is shaded for its own events alone, so that overlapping ones stay apart. The score has them all.
      for (const kind of ["weak", "clear"]) {
        const own = series.events.filter((event) => event.isClear === (kind === "clear") && (event.isGeneral || event.blamed.includes(key)));
        layout.shapes.push(...shade(series, kind, isScore ? series.spans[kind] : own.map((event) => event.span).sort(([a], [b]) => a - b), range, ...domain));
      }
      layout[`yaxis${id}`] = valueAxis({ domain, fixedrange: true, tickfont: { size: 10 }, ...(isScore ? { nticks: 4 } : laneScale(shown, band)) });
      const title = isScore ? `<b>${series.scoreName}</b>, and its threshold` : `<b>${plain(series.channels[key].name, Math.floor(width / 9))}</b>${isPrinting() ? "" : "  ×"}`;
      layout.annotations.push({
        text: title, xref: "paper", yref: "paper", x: 0, y: top, xanchor: "left", yanchor: "bottom", borderpad: 0,
        showarrow: false, captureevents: !isScore, hovertext: isScore ? undefined : "Hide this channel",
      });
      if (isScore) this.addThreshold(layout, id, shown);
      for (const text of layout[`yaxis${id}`].ticktext ?? []) margin.l = Math.max(margin.l, 7 * text.length + 6);
      coarsest = Math.max(coarsest, shown.coarsest);
      return lineTraces(series, key, shown, `y${id}`, band);
    });
    plot(this.timeline, traces, layout);
    if (this.isWide) this.heatRows = drawHeat(this.heat, series, range, this.chosen, margin);
    this.resolution.textContent =
      (CAN_DRAG && !isPrinting() ? "Drag to zoom, and double-click to go back. " : "") +
      (coarsest > 1 ? `Thinned: a point is the lowest and the highest of about ${Math.ceil(coarsest)} rows.` : "Full resolution.");
  }

  addThreshold(layout, id, shown) {
    const { threshold } = this.series, axis = layout[`yaxis${id}`];
    if (threshold === null) return;
    const scores = [threshold, ...shown.low, ...shown.high].filter((score) => score !== null);
    const low = Math.min(...scores), high = Math.max(...scores);
    if (low > 0 && high > 30 * threshold) {
      const range = [Math.log10(Math.max(low, threshold / 1e4)) - 0.1, Math.log10(high) + 0.1];
      Object.assign(axis, { type: "log", range, dtick: Math.ceil((range[1] - range[0]) / 4) });
    } else axis.range = [Math.min(0, low), high + 0.1 * Math.abs(high)];
    layout.shapes.push(level(`y${id}`, threshold, RED));
  }
}
