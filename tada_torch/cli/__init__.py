"""The `tada` command. Heavy imports wait until a command runs, so that `--help` is instant."""

import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from importlib import import_module
from typing import Any

from tada_torch.cli._output import flush_or_drop, say
from tada_torch.cli._parser import parse
from tada_torch.cli._service import noted_hangups

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. Set TADA_DEBUG=1 to see tracebacks."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    try:
        with warnings.catch_warnings():
            warned: list[str] = []
            warnings.showwarning = partial(_show_warning, warned)
            if arguments[:1] == ["train"]:
                import_module("tada_torch.training.command").train(arguments[1:])
            else:
                args = parse(arguments)
                args.warned = warned
                module = f"_{args.command}" if args.command in ("watch", "update", "demo") else "_commands"
                # A watcher must outlive a SIGHUP while it starts. It has yet to load its model anyway.
                with noted_hangups() if args.command == "watch" else nullcontext():
                    command = getattr(import_module(f"{__name__}.{module}"), args.command)
                command(args)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        pass  # The reader has gone.
    except Exception as error:
        if os.environ.get("TADA_DEBUG"):
            raise
        say(f"error: {_describe(error)}")
        return 1
    finally:
        flush_or_drop(sys.stdout)
        flush_or_drop(sys.stderr)
    return 0


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, MemoryError) or "can't allocate memory" in str(error):
        return "Out of memory. Use fewer channels or a larger --stride."
    return " ".join(str(error).split()) or type(error).__name__


def _show_warning(warned: list[str], message: Warning | str, *_: Any, **__: Any) -> None:
    text = " ".join(str(message).split())
    if text not in warned:
        say(f"warning: {text}")
        warned[:] = [*warned[-199:], text]
