"""Raw exports of real plants, with no labels of their own. Each part needs its file in `plants/`."""

import warnings
from collections.abc import Iterator
from typing import Any

import pandas as pd

from experiments._common import Experiment
from tada_torch import TadaDetector
from tada_torch.detection.telling.advice import CLEAR_STRENGTH
from tada_torch.recipes.rows import runs

# A stop is this many rows with at most this power in kW, in at least this wind in m/s.
_STOP_ROWS, _STOP_POWER, _STOP_WIND = 12, 10, 6
_VALVE = "Prht Vlv Cmd (%)"


def stops_found(events: pd.DataFrame, frame: pd.DataFrame) -> dict[str, int]:
    spans = runs(((frame["power"] <= _STOP_POWER) & (frame["wind"] >= _STOP_WIND)).to_numpy())
    stops = [frame.index[[start, stop - 1]] for start, stop in spans if stop - start >= _STOP_ROWS]

    def count(some: pd.DataFrame) -> int:
        return sum(int(((some["start"] <= last) & (some["end"] >= first)).any()) for first, last in stops)

    of_power = events[["power" in channels for channels in events["channels"]]]
    found = {
        "stops": len(stops),
        "in an event": count(events),
        "in one that names the power": count(of_power),
    }
    return found | {"events": len(events), "clear events": int((events["strength"] >= CLEAR_STRENGTH).sum())}


def main(argv: list[str] | None = None) -> dict[str, list[Any]]:
    experiment = Experiment(__doc__, argv)
    if experiment.data is None:
        raise SystemExit("Give the folder that holds plants/: make plants DATA=folder")
    folder = experiment.data / "plants"

    def turbine() -> Iterator[dict[str, Any]]:
        """Stops in good wind. A model is fitted on April to June, and scores January to March."""
        names = ["time", "power", "wind", "theory", "direction"]
        frame = pd.read_csv(folder / "turbine.csv", encoding="latin1", header=0, names=names)
        frame = frame.set_index(pd.to_datetime(frame["time"], format="%d %m %Y %H:%M"))[
            [*names[1:3], names[4]]
        ]
        train, test = frame["2018-04":], frame[:"2018-03"]
        for name, inputs in (("No settings", None), ("Wind and direction as inputs", ["wind", "direction"])):
            yield {
                "detector": name,
                **stops_found(TadaDetector.auto(inputs=inputs).fit(train).events(test), test),
            }
        yield {
            "detector": "The whole file alone",
            **stops_found(TadaDetector.auto().scan(frame).events, frame),
        }

    def air_handler() -> Iterator[dict[str, Any]]:
        """Fitted on 1 to 17 March. The heating valve rests each weekend, which is no fault."""
        frame = pd.read_csv(folder / "air_handler.csv", index_col=0, parse_dates=True)
        found = TadaDetector.auto().fit(frame["2025-03-01":"2025-03-17"]).findings(frame["2025-03-18":])
        clear = found.events[found.events["strength"] >= CLEAR_STRENGTH]
        of_valve = sum(_VALVE in channels for channels in clear["channels"])
        yield {
            "clear events": len(clear),
            "that name the valve": of_valve,
            "rows that alarm": found.alarms.mean(),
        }

    with warnings.catch_warnings(action="ignore"):
        return experiment.run_parts({"turbine": turbine, "air-handler": air_handler})


if __name__ == "__main__":
    main()
