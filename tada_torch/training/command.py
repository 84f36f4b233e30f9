"""`tada train`: LightningCLI, then a test run and a saved detector."""

import re
import sys
from argparse import ArgumentError
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from tada_torch.io.models import check_replaceable
from tada_torch.training import TadaDataModule, TadaModule


class _Command(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--out", type=str | None, help="the model file; by default in the log folder")
        parser.add_argument("--resume", type=str | None, help="a checkpoint to go on from")


@contextmanager
def _one_clear_line() -> Iterator[None]:
    """The parser lists why a value fits none of a union's types. Keep the one reason that says something."""
    try:
        yield
    except (ArgumentError, TypeError, ValueError) as error:
        text = " ".join(str(error).split())
        if "Union subtypes" not in text:
            raise
        reasons = [part.strip() for part in re.split(r"Errors:|\s- |Given value", text)[1:]]
        telling = (r for r in reasons if r and not re.match(r"Expected a <|Does not validate|(type)?:", r))
        given = re.findall(r"Given value: (.*?)(?: - |$)", text)
        reason = next(telling, f"A value has the wrong type: {given[0] if given else text}")
        reason = "".join(re.findall(r'Parser key "[^"]*": ', text)[:1]).replace("Parser key", "For") + reason
        if "WheelsDataModule" in reason and re.search("not (accepted|expected)", reason):
            reason += ". That config generates its data; for your own, add --data TadaDataModule first"
        raise ValueError(f"{reason.rstrip('.')}.") from error


def train(arguments: list[str]) -> None:
    # LightningCLI reads sys.argv, and DDP later needs the real one to start the other processes.
    with patch.object(sys, "argv", ["tada train", *arguments]), _one_clear_line():
        command = _Command(
            TadaModule,
            TadaDataModule,
            subclass_mode_data=True,
            run=False,
            seed_everything_default=0,
            save_config_kwargs={"overwrite": True},
            parser_kwargs={
                "prog": "tada train",
                "exit_on_error": False,
                "description": "Fit or train a TadaModule.",
            },
        )
    trainer, module, data = command.trainer, command.model, command.datamodule
    if command.config.out:
        check_replaceable(command.config.out)
    trainer.fit(module, datamodule=data, ckpt_path=command.config.resume, weights_only=True)
    if data.has("test"):
        trainer.test(module, datamodule=data)
    folder = Path(trainer.log_dir or ".")
    if trainer.is_global_zero:
        out = Path(command.config.out or folder / "model.tada")
        out.parent.mkdir(parents=True, exist_ok=True)
        module.to_detector().save(out)
        print(f"Saved the detector to {out}")
