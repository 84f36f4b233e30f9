"""What the library must leave alone in its user's process."""

import subprocess
import sys

import numba
from numba.core import event

from tada_torch import _jit


def test_the_compile_notice_is_for_our_kernels_only(caplog, monkeypatch):
    monkeypatch.setattr(_jit._CompileNotice, "announced", False)
    # Like the functions that sympy generates, these have no module and no file to cache beside.
    theirs, ours = eval("lambda x: x + 1", {}), eval("lambda x: x + 2", {})
    assert numba.njit(theirs)(1) == 2
    assert not caplog.text
    assert _jit.kernel()(ours)(1) == 3
    assert "compiling kernels" in caplog.text
    assert not event._registered["numba:compile"]


def test_importing_the_layers_loads_no_other_library():
    program = (
        "import sys, torch; before = set(sys.modules)\n"
        "from tada_torch import AtolLayer, TopologicalFeatures\n"
        "heavy = {'numba', 'scipy', 'pandas', 'sklearn', 'gudhi', 'lightning', 'onnx', 'torch._dynamo'}\n"
        "assert not heavy & (set(sys.modules) - before), heavy & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
