"""Watch rows from standard input with an exported ONNX monitor. Needs ONNX Runtime and NumPy alone.

    python monitor_onnx.py monitor.onnx state.npy < rows.csv

A row is a line of numbers apart by commas, in the order of the model's channels. An empty cell or "nan" is a
missing value, and the line "gap" says that rows were lost. It prints a line when a channel's alarm opens, and
one when it closes. The state is saved at the end, and the next run goes on from it.
"""

import json
import sys
from pathlib import Path

import numpy as np
import onnxruntime


def main(model: str, state_file: Path) -> None:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # One row is too little work to share.
    session = onnxruntime.InferenceSession(model, options)
    channels = json.loads(session.get_modelmeta().custom_metadata_map["channels"])
    state, was_open = np.zeros(session.get_inputs()[1].shape), np.zeros(len(channels), dtype=bool)
    if state_file.exists():
        saved = np.load(state_file)
        state, was_open = saved[: len(state)], saved[len(state) :] > 0

    for number, line in enumerate(sys.stdin, 1):
        if line.strip() == "gap":
            state[0] = 0
            continue
        row = np.array([float(cell.strip() or "nan") for cell in line.split(",")])
        score, is_open, _, _, state = session.run(None, {"row": row, "state": state})
        for index in np.flatnonzero(is_open != was_open):
            print("open" if is_open[index] else "close", channels[index], number, score, sep="\t", flush=True)
        was_open = is_open

    # A power cut during the write leaves the old state whole.
    temporary = state_file.with_suffix(".tmp")
    with temporary.open("wb") as file:
        np.save(file, np.concatenate([state, was_open]))
    temporary.replace(state_file)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
