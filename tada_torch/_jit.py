"""Compile numba kernels once, cache them, and say so while the user waits."""

import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event


class _CompileNotice(event.Listener):
    """Numba raises this event only when it has no cached copy."""

    announced = False

    def __init__(self, dispatcher: Any) -> None:
        self.dispatcher, self.compile_quietly = dispatcher, dispatcher.compile

    def compile(self, signature: Any) -> Any:
        # Numba's listeners hear the whole process, so this one stays only while its own kernel loads.
        with event.install_listener("numba:compile", self):
            return self.compile_quietly(signature)

    def on_start(self, started: event.Event) -> None:
        if not _CompileNotice.announced and started.data["dispatcher"] is self.dispatcher:
            _CompileNotice.announced = True
            logging.getLogger("tada_torch").warning(
                "tada_torch: compiling kernels for this machine. It takes a few seconds, the first time only."
            )

    def on_end(self, ended: event.Event) -> None:
        pass


def kernel(*, fastmath: tuple[str, ...] = ()) -> Callable[[Callable[..., Any]], Any]:
    """Compile on first call. Kernels release the GIL, so plain threads run them in parallel."""

    def compile_lazily(function: Callable[..., Any]) -> Any:
        options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": set(fastmath)}
        try:
            dispatcher = numba.njit(function, cache=True, **options)
        except RuntimeError:  # Neither the install nor the user's cache folder is writable.
            dispatcher = numba.njit(function, **options)
        if dispatcher is not function:  # NUMBA_DISABLE_JIT leaves it as it is.
            dispatcher.compile = _CompileNotice(dispatcher).compile
        return dispatcher

    return compile_lazily
