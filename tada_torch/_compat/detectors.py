"""Pickles of detectors and streams. The live classes import this, so it imports them late."""

from typing import Any


class DetectorUpgrade:
    # The settings that older pickles lack.
    min_std = 0.03
    adapt: bool | int | str = False
    n_jobs: int | None = None
    inputs: Any = None
    running: Any = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {name: value for name, value in state.items() if name != "_trusted_rows"}
        if "machines_" in state:  # Format 3 held a plain dict of detectors.
            from tada_torch.detection.fleet import Fleet

            state["_fitted"] = Fleet(state.pop("machines_"))
        super().__setstate__(state)  # type: ignore[misc]
