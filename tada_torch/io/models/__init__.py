"""Model files and exports. But for `export_onnx`, these names serve the package's other parts only."""

from tada_torch.io.models._blueprints import build, describe, roles_in
from tada_torch.io.models._export import (
    export_scorer,
    exportable,
    scorer_facts,
    written_onnx_monitor,
    written_torchscript,
)
from tada_torch.io.models._model_file import (
    FORMAT,
    check_format,
    check_replaceable,
    prefixed,
    read_model_file,
    under,
    write_model_file,
)
from tada_torch.io.models._own_model import export_onnx
from tada_torch.io.models._probe import check_probe, load_state, make_probe

__all__ = [
    "FORMAT",
    "build",
    "check_format",
    "check_probe",
    "check_replaceable",
    "describe",
    "export_onnx",
    "export_scorer",
    "exportable",
    "load_state",
    "make_probe",
    "prefixed",
    "read_model_file",
    "roles_in",
    "scorer_facts",
    "under",
    "write_model_file",
    "written_onnx_monitor",
    "written_torchscript",
]
