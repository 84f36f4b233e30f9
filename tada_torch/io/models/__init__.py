"""Model files and exports. But for `export_onnx`, these names serve the package's other parts only."""

from tada_torch.io.models._blueprints import build, describe
from tada_torch.io.models._export import export_scorer
from tada_torch.io.models._model_file import (
    FORMAT,
    check_format,
    check_replaceable,
    read_model_file,
    write_model_file,
)
from tada_torch.io.models._own_model import export_onnx

__all__ = [
    "FORMAT",
    "build",
    "check_format",
    "check_replaceable",
    "describe",
    "export_onnx",
    "export_scorer",
    "read_model_file",
    "write_model_file",
]
