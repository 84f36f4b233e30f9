"""Draw the picture of docs/turbine.md from that page's code: `python -m experiments.turbine_figure FILE`."""

import re
import sys
from pathlib import Path

import pandas as pd
from matplotlib.dates import DateFormatter, DayLocator
from matplotlib.figure import Figure

_PAGE = Path(__file__).parents[1] / "docs/turbine.md"
_BLUE, _RED, _GREY = "#27496d", "#c0392b", "#9aa5b1"


def draw(path: str) -> None:
    found: dict = {}
    for block in re.findall(r"```python\n(.*?)```", _PAGE.read_text("utf-8"), re.DOTALL)[:2]:
        exec(block, found)
    later, event = found["later"], found["event"]
    near = slice(event["start"] - pd.Timedelta("2D"), event["end"] + pd.Timedelta("2D"))
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    trace, curve = figure.subplots(1, 2, width_ratios=(2, 1), sharey=True)

    trace.axvspan(event["start"], event["end"], color=_RED, alpha=0.12, linewidth=0, label="the event")
    trace.plot(found["expected"]["power"][near], color=_GREY, linewidth=3, label="expected from the wind")
    trace.plot(later["power"][near], color=_BLUE, linewidth=0.8, label="actual")
    trace.xaxis.set(major_locator=DayLocator(), major_formatter=DateFormatter("%d %b"))
    trace.set(ylabel="power (kW)")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)

    during = later[event["start"] : event["end"]]
    curve.scatter(later["wind"], later["power"], s=3, color=_BLUE, alpha=0.3)
    curve.scatter(during["wind"], during["power"], s=6, color=_RED)
    curve.set(xlabel="wind (m/s)")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    draw(sys.argv[1])
