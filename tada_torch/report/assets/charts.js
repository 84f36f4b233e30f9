// What the timeline and the events' pictures share.

const INK = "#27496d", RED = "#cf3a4e", GREY = "#8793a1", GREEN = "#2a9d8f", ORANGE = "#e07a1f", GRID = "#edf0f3";
const SHADES = {
  gap: { name: "no data", fill: "rgba(214,190,130,0.25)", edge: "rgba(214,190,130,0.6)" },
  off: { name: "machine off", fill: "rgba(142,124,195,0.2)", edge: "rgba(0,0,0,0)" },
  weak: { name: "weak event", fill: "rgba(135,147,161,0.14)", edge: "rgba(135,147,161,0.25)" },
  clear: { name: "event", fill: "rgba(207,58,78,0.14)", edge: "rgba(207,58,78,0.4)" },
  label: { name: "labelled anomaly", fill: GREEN, edge: GREEN },
};
const EXPECTED = { name: "expected", fill: "rgba(42,157,143,0.28)", edge: "rgba(0,0,0,0)" };
// On a touch screen a drag scrolls the page, and the buttons zoom.
const CAN_DRAG = !matchMedia("(pointer: coarse)").matches;

/** Plotly reads tags and $mathematics$ in text, so a name is escaped. A long one loses its middle. */
function plain(name, most = 60) {
  const letters = [...name], head = Math.floor(most / 3);
  if (letters.length > most) letters.splice(head, letters.length - most + 1, "…");
  return letters.join("").replace(/[&<>$]/g, (letter) => `&#${letter.charCodeAt(0)};`);
}

function isPrinting() {
  return document.body.classList.contains("printing");
}

function brief(name, most) {
  return plain(name.replace(/^channel (?=\d+$)/, ""), most);
}

function element(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function plot(place, traces, layout) {
  const common = {
    width: place.clientWidth, showlegend: false, dragmode: CAN_DRAG && "zoom",
    font: { family: "system-ui, sans-serif", size: 11, color: "#47525e" },
    hoverlabel: { bgcolor: "white", bordercolor: GREY, font: { color: "#1f2933" } },
  };
  const config = { displayModeBar: false, doubleClick: "autosize", showTips: false, showAxisRangeEntryBoxes: false };
  return Plotly.react(place, traces, { ...common, ...layout }, config);
}

function valueAxis(more) {
  return { type: "linear", gridcolor: GRID, zeroline: false, exponentformat: "e", minexponent: 5, ...more };
}

function timeAxis(series, range, more) {
  const { isDate, title, step } = series.axis;
  return {
    type: isDate ? "date" : "linear", range: range.map((x) => series.toAxis(x)), tickangle: 0,
    hoverformat: isDate ? "%Y-%m-%d %H:%M:%S" + (step < 1000 ? ".%L" : "") : ",.12~r",
    title: { text: plain(title), standoff: 4, font: { size: 11 } },
    gridcolor: GRID, zeroline: false, exponentformat: "none", ...more,
  };
}

/** A line from `Series.thinned`: the band between its extremes, and a dot for a reading that stands alone. */
function lineTraces(series, key, shown, yaxis, band) {
  const { low, high } = shown, x = shown.x.map((own) => series.toAxis(own));
  const style = { type: "scatter", mode: "lines", yaxis, hoverinfo: "skip", line: { color: INK, width: 1 } };
  const told = (line, i, coarseness) => {
    return [...new Set([line.low[i], line.high[i]].map((value) => series.format(key, value, coarseness)))].join(" to ");
  };
  const name = plain(series.channels[key]?.name ?? series.scoreName, 40);
  const text = high.map((top, i) => {
    const at = band && countBelow(band.x, shown.x[i] + series.axis.step / 2) - 1;
    const expected = (band?.high[at] ?? null) === null ? "" : `, expected ${told(band, at, 100)}`;
    return `${name}: <b>${top === null ? "" : told(shown, i)}</b>${expected}`;
  });
  const traces = [{ ...style, name, x, y: high, text, hoverinfo: "x+text" }];
  const runs = runsOf(shown), thick = runs.filter((run) => run.some((i) => low[i] < high[i]));
  const alone = runs.filter((run) => run.length === 1).flat();
  if (thick.length) traces.push({ ...style, ...outline(series, shown, thick), fill: "toself", fillcolor: INK });
  if (alone.length) {
    traces.push({ ...style, x: alone.map((i) => x[i]), y: alone.map((i) => high[i]), mode: "markers", marker: { color: INK, size: 3 } });
  }
  if (!band) return traces;
  const under = { ...style, meta: "expected", line: { width: 0 }, fill: "toself", fillcolor: EXPECTED.fill };
  return [{ ...under, ...outline(series, band, runsOf(band)) }, ...traces];
}

/** The indices of each unbroken run of readings. */
function runsOf({ high }) {
  const runs = [];
  high.forEach((top, i) => {
    if (top === null) return;
    if (!i || high[i - 1] === null) runs.push([]);
    runs.at(-1).push(i);
  });
  return runs;
}

/** A closed path round each run: along its highs, and back along its lows. */
function outline(series, { x, low, high }, runs) {
  const back = (run) => [...run].reverse();
  return {
    x: runs.flatMap((run) => [...run, ...back(run), run[0]].map((i) => series.toAxis(x[i]))),
    y: runs.flatMap((run) => [...run.map((i) => high[i]), ...back(run).map((i) => low[i]), null]),
  };
}

/** All spans of a kind as one shape, between two heights of the chart. Those that touch on screen are joined. */
function shade(series, kind, spans, [from, to], bottom = 0, top = 1) {
  const joined = [], near = kind === "off" ? 0 : (to - from) / 600; // Joined, a year of nights would be one stop.
  for (const [start, end] of spans.filter(([start, end]) => end > from && start < to)) {
    if (joined.length && start - joined.at(-1)[1] < near) joined.at(-1)[1] = Math.max(joined.at(-1)[1], Math.min(end, to));
    else joined.push([Math.max(start, from), Math.min(end, to)]);
  }
  const inPath = (x) => (series.axis.isDate ? series.toAxis(x).replace(" ", "_") : x.toFixed(12));
  const boxes = joined.map((span) => span.map(inPath)).map(([a, b]) => `M${a},${bottom}V${top}H${b}V${bottom}Z`);
  const { fill, edge } = SHADES[kind];
  const shape = { type: "path", name: kind, xref: "x", yref: "paper", layer: "below", path: boxes.join("") };
  return boxes.length ? [{ ...shape, fillcolor: fill, line: { color: edge, width: 1 } }] : [];
}

/** A frame round the event whose picture is shown, over the whole height of a chart. */
function frame(series, span, [from, to]) {
  if (!span || span[1] <= from || span[0] >= to) return [];
  const [x0, x1] = [Math.max(span[0], from), Math.min(span[1], to)].map((x) => series.toAxis(x));
  return [{ type: "rect", name: "chosen", xref: "x", x0, x1, yref: "paper", y0: 0, y1: 1, line: { color: "#1f2933", width: 1.5, dash: "2px,2px" } }];
}

function level(yref, y, color) {
  return { type: "line", xref: "paper", x0: 0, x1: 1, yref, y0: y, y1: y, line: { color, width: 1, dash: "4px,3px" } };
}
