// The pictures that fit an event: a trace against its band, two channels against each other, or the graph beside its diagram.

const LEGEND = { orientation: "h", x: 0, y: 1, yanchor: "bottom", itemclick: false, itemdoubleclick: false };

function drawPictures(place, series, event) {
  // Not at once: plotly may still be at work on a picture that was drawn a moment ago.
  for (const chart of place.querySelectorAll(".js-plotly-plot")) setTimeout(() => Plotly.purge(chart));
  place.replaceChildren();
  const row = () => element(place, "div", { className: "pictures" });
  const figures = [];
  const add = (parent, kind, caption, draw) => {
    const figure = element(parent, "figure", { className: kind });
    figures.push([element(figure, "div"), draw]);
    element(figure, "figcaption", { textContent: caption });
  };
  const [first, second] = [row(), event.shape && row()];
  if (event.shape) {
    const parent = event.shapeFirst ? first : second;
    add(parent, "graph", `${event.shape.caption} A line joins channels that move together.`, (chart) => drawGraph(chart, series, event.shape));
    const caption = "The persistence diagram. A dot on the left edge is a group of channels that merges with another, " +
      "and a diamond is a loop, the clearer the higher it lies above the diagonal." +
      (event.shape.centers[0].length ? " A ring marks a place with unusually many or few points." : "");
    add(parent, "diagram", caption, (chart) => drawDiagram(chart, event.shape));
  }
  const parent = (event.shapeFirst && second) || first;
  for (const picture of event.pictures) {
    if (picture.kind === "pair") {
      add(parent, "pair", "Each dot is a row. Channels that move together make a narrow cloud.", (chart) => drawPair(chart, series, picture));
      continue;
    }
    if (picture.kind === "chief") {
      const caption = `Each dot is a row. Of all channels, ${series.channels[picture.channels[0]].name} says most about this one.`;
      add(parent, "chief", caption, (chart) => drawChief(chart, series, picture));
      continue;
    }
    if (picture.kind === "expected") {
      const caption = "Green is what the other channels lead one to expect. Staying outside it for long raises an alarm.";
      add(parent, "expected", caption, (chart) => drawBand(chart, series, event, picture));
      continue;
    }
    add(parent, "band", usualCaption(series, event, picture), (chart) => drawBand(chart, series, event, picture));
  }
  for (const [chart, draw] of figures) draw(chart); // Only now do they have their widths.
}

function usualCaption(series, event, { channel, low, high }) {
  if (low === null) return "This channel has no usual value.";
  const shown = series.whileRunning(series.thinned(channel, event.view, 400)), middle = (low + high) / 2;
  const reach = Math.max(0, ...[...shown.low, ...shown.high].map((value) => Math.abs((value ?? middle) - middle)));
  const ends = [low, high].map((end) => series.format(channel, end, 1e3));
  // A band that is too thin to see is one value, whatever its last digits.
  if (ends[0] === ends[1] || high - low < reach / 1000) return `It is usually ${Number(middle.toPrecision(6))}.`;
  return `Green is the usual band, ${ends.join(" to ")}: three deviations either side of the mean.`;
}

/** Against the usual band from `low` to `high`, or against the expected one. */
function drawBand(chart, series, event, { kind, channel, low = null, high }) {
  const shown = series.whileRunning(series.thinned(channel, event.view, chart.clientWidth));
  const band = kind === "expected" ? series.expected(channel, event.view, chart.clientWidth) : undefined;
  const style = { fillcolor: "#def1ee", line: { color: "rgba(42,157,143,0.6)", width: 1 }, layer: "below" };
  const shapes = [
    ...(low === null ? [] : [{ type: "rect", name: "usual", xref: "paper", x0: 0, x1: 1, yref: "y", y0: low, y1: high, ...style }]),
    ...shade(series, "off", series.spans.off, event.view),
    ...shade(series, event.isClear ? "clear" : "weak", [event.span], event.view),
  ];
  plot(chart, lineTraces(series, channel, shown, "y", band), {
    height: 250, margin: { l: 52, r: 8, t: 8, b: 40 }, shapes, hovermode: "x", dragmode: false,
    xaxis: timeAxis(series, event.view, { title: { text: series.axis.isDate ? "" : plain(series.axis.title), standoff: 4, font: { size: 11 } } }),
    yaxis: namedAxis(series.channels[channel].name),
  });
}

function namedAxis(name, more) {
  return valueAxis({ title: { text: plain(name, 30), font: { size: 11 }, standoff: 6 }, automargin: true, ...more });
}

function dots(packed, name, marker) {
  const [x, y] = packed.map(unpack);
  return { type: "scatter", mode: "markers", x, y, name, marker, hovertemplate: "%{x:.5~g}, %{y:.5~g}<extra></extra>" };
}

function drawPair(chart, series, pair) {
  const [xaxis, yaxis] = pair.channels.map((channel) => namedAxis(series.channels[channel].name));
  const traces = [
    dots(pair.usual, pair.usualName, { color: GREY, size: 4, opacity: 0.6 }),
    dots(pair.during, pair.duringName, { color: RED, size: 4, opacity: 0.7 }),
  ];
  plot(chart, traces, { height: 270, margin: { l: 52, r: 8, t: 24, b: 40 }, xaxis, yaxis, showlegend: true, legend: LEGEND });
}

function drawChief(chart, series, picture) {
  const [xaxis, yaxis] = picture.channels.map((channel) => namedAxis(series.channels[channel].name));
  const traces = [
    dots(picture.usual, "normal", { color: GREY, size: 4, opacity: 0.45 }),
    dots(picture.expected, "expected", { color: GREEN, size: 5, symbol: "circle-open" }),
    dots(picture.during, "this event", { color: RED, size: 5, opacity: 0.8 }),
  ];
  plot(chart, traces, { height: 250, margin: { l: 52, r: 8, t: 24, b: 40 }, xaxis, yaxis, showlegend: true, legend: LEGEND });
}

function drawGraph(chart, series, shape) {
  const [x, y] = shape.places;
  const links = (pairs, name, line) => ({
    type: "scatter", mode: "lines", name, line, hoverinfo: "skip",
    x: pairs.flatMap(([one, other]) => [x[one], x[other], null]), y: pairs.flatMap(([one, other]) => [y[one], y[other], null]),
  });
  const names = shape.nodes.map((channel) => series.channels[channel].name);
  const involved = new Set([...shape.closer, ...shape.apart].flat());
  // A label goes above its dot, or below if that place is taken, or nowhere.
  const sides = new Map();
  for (const node of new Set([...involved, ...(names.length <= 16 ? names.keys() : [])])) {
    const near = [...sides].filter(([own]) => Math.abs(x[own] - x[node]) < 0.25 && Math.abs(y[own] - y[node]) < 0.2);
    const side = ["top", "bottom"].find((own) => !near.some(([, taken]) => taken === own));
    if (side) sides.set(node, side);
  }
  const labels = names.map((name, node) => (sides.has(node) ? brief(name, 18) : ""));
  const traces = [
    links(shape.loop, "the loop", { color: "rgba(240,170,60,0.55)", width: 9 }),
    links(shape.usual, "usual link", { color: "#b9c2cb", width: 1 }),
    links(shape.closer, "came closer", { color: RED, width: 2 }),
    links(shape.apart, "drew apart", { color: RED, width: 2, dash: "dot" }),
    {
      type: "scatter", mode: "markers", name: "the group", hoverinfo: "skip", marker: { color: "rgba(240,170,60,0.55)", size: 20 },
      x: shape.group.map((node) => x[node]), y: shape.group.map((node) => y[node]),
    },
    {
      type: "scatter", mode: "markers+text", x, y, text: labels, hovertext: names.map((name) => plain(name)), hoverinfo: "text",
      textposition: names.map((_, node) => `${sides.get(node) ?? "top"} center`), cliponaxis: false, showlegend: false,
      marker: { size: 7, color: names.map((_, node) => (involved.has(node) ? RED : INK)) },
    },
  ];
  plot(chart, traces.filter((trace) => trace.x.length), {
    height: 360, margin: { l: 24, r: 24, t: 30, b: 12 }, showlegend: true, legend: LEGEND,
    xaxis: { visible: false }, yaxis: { visible: false, scaleanchor: "x" },
  });
}

function drawDiagram(chart, shape) {
  const symbolOf = (dim) => ["circle", "diamond"][dim] ?? "square";
  const normal = shape.normalDiagram.map((points, dim) => ({
    ...dots(points, "normal", { color: "#c3c9cf", size: 7, symbol: symbolOf(dim) }), showlegend: dim === 0,
  }));
  const during = shape.diagram.map((points, dim) => {
    return dots(points, ["merges", "loops"][dim] ?? `H${dim}`, { color: [INK, ORANGE][dim] ?? GREEN, size: 6, symbol: symbolOf(dim) });
  });
  const [x, y] = shape.centers, ring = { symbol: "circle-open", size: 34, color: RED, line: { width: 1.5 } };
  during.push({ type: "scatter", mode: "markers", x, y, marker: ring, showlegend: false, hoverinfo: "skip" });
  const reach = 1.08 * Math.max(1e-6, ...[...normal, ...during].flatMap((trace) => [...trace.y]));
  const [xaxis, yaxis] = ["distance at which it appears", "distance at which it ends"].map((name) => {
    return namedAxis(name, { range: [-0.05 * reach, reach] });
  });
  plot(chart, [...normal, ...during], {
    height: 360, margin: { l: 52, r: 8, t: 30, b: 40 }, showlegend: true, legend: LEGEND, xaxis, yaxis,
    shapes: [{ type: "line", x0: 0, y0: 0, x1: reach, y1: reach, line: { color: GREY, width: 1 } }],
  });
}
