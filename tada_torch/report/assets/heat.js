// All channels at a glance: how far each strays from its training mean.

const MOST_HEAT_ROWS = 100;

/** Returns the channel of each row. */
function drawHeat(chart, series, range, chosen, { l, r }) {
  const [from, to] = range;
  const fit = Math.floor((chart.clientWidth - l - r) / 4), rowsInView = (to - from) / series.axis.step;
  const columns = Math.max(2, Math.min(fit, Math.round(rowsInView)));
  const cells = series.channels.map((_, channel) => series.strayed(channel, range, columns));
  const events = series.events.filter(({ span, isClear }) => isClear && span[1] > from && span[0] < to);
  const blamed = new Set(events.flatMap((event) => event.blamed));
  const peaks = cells.map((own, channel) => Math.max(...own) + (blamed.has(channel) ? 1e30 : 0));
  const loudest = [...cells.keys()].sort((one, other) => peaks[other] - peaks[one]).slice(0, MOST_HEAT_ROWS);
  const rows = loudest.sort((one, other) => one - other);
  const x = Array.from({ length: columns + 1 }, (_, i) => series.toAxis(from + ((to - from) * i) / columns));
  // Ordinary noise reaches farther in a wider column, and should stay pale.
  const pale = Math.max(2.5, Math.sqrt(2 * Math.log(Math.max(1, series.whole.rowsPerBin, rowsInView / columns))));
  const height = Math.min(600, 14 * rows.length), every = Math.ceil((12 * rows.length) / height);
  const ticks = [...rows.keys()].filter((row) => row % every === 0);
  const nameOf = (row) => series.channels[rows[row]].name;
  const marks = events.flatMap(({ span, blamed }) => {
    const [start, end] = [Math.max(from, span[0]), Math.min(to, span[1])].map((own) => series.toAxis(own));
    const marked = blamed.map((channel) => rows.indexOf(channel)).filter((row) => row >= 0);
    return marked.flatMap((row) => [[start, row], [end, row], [end, null]]);
  });
  const map = {
    type: "heatmap", x, z: rows.map((channel) => cells[channel]), zmin: pale, zmax: pale + 6, showscale: false,
    colorscale: [[0, "#f0f4f8"], [0.4, "#7fa6cc"], [1, "#14304f"]], hoverongaps: false,
    text: rows.map((_, row) => new Array(columns).fill(plain(nameOf(row)))),
    hovertemplate: "%{text}<br>%{x}<br>%{z:.3~r} deviations from its training mean<extra></extra>",
  };
  const named = {
    type: "scatter", mode: "lines+markers", x: marks.map(([at]) => at), y: marks.map(([, row]) => row),
    line: { color: RED, width: 1.5 }, marker: { size: 4 }, hoverinfo: "skip",
  };
  const which = rows.length < cells.length ? `The ${rows.length} most unusual of ${cells.length}` : `All ${rows.length}`;
  const title = `<b>${which} channels.</b> Dark: far from usual.${chart.clientWidth > 700 ? " " : "<br>"}Red: named in an event. Click one to see it.`;
  plot(chart, [map, named], {
    height: height + 42, margin: { l, r, t: 36, b: 6 },
    shapes: [...shade(series, "off", series.spans.off, range), ...frame(series, chosen, range)],
    xaxis: timeAxis(series, range, { showticklabels: false, showgrid: false, ticks: "", title: { text: "" } }),
    yaxis: {
      range: [rows.length - 0.5, -0.5], fixedrange: true, showgrid: false, zeroline: false, ticks: "",
      tickvals: ticks, ticktext: ticks.map((row) => brief(nameOf(row), Math.floor(l / 7))), tickfont: { size: 10 },
    },
    annotations: [{
      text: title, xref: "paper", yref: "paper", x: 0, y: 1, xanchor: "left", yanchor: "bottom", align: "left", showarrow: false,
    }],
  });
  return rows;
}
