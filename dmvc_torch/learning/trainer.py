"""Lightning's trainer, as both trainings use it."""

import io
import logging
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import lightning
import torch
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment

from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media.files import explained
from dmvc_torch.media.staging import write_files
from dmvc_torch.streams.checkpoints import read_tensors

Record = TypeVar("Record")


class _AtomicCheckpoints(TorchCheckpointIO):
    """Writes a state beside its file and then renames it. Lightning moves it from the temporary folder, by a copy."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        torch.save(checkpoint, file := io.BytesIO())
        with explained("write", path):
            Path(path).parent.mkdir(parents=True, exist_ok=True)
        write_files({Path(path): file.getvalue()})


def build_trainer(device: torch.device, processes: int = 1, **options: Any) -> lightning.Trainer:
    """Build a trainer that prints nothing. It starts several processes, unless torchrun has."""
    strategy, nodes = "auto", 1
    # Left to itself, Lightning takes a SLURM, LSF or MPI job's tasks for its processes, whether or not they run it.
    cluster = TorchElasticEnvironment() if under_torchrun() else LightningEnvironment()
    if int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1 and not under_torchrun():
        notice("each task of this srun trains by itself; to join them, start torchrun in one task for each node")
    if under_torchrun():
        processes, strategy = int(os.environ["LOCAL_WORLD_SIZE"]), "ddp"
        nodes = int(os.environ["WORLD_SIZE"]) // processes
    elif processes > 1:
        strategy = "ddp_notebook" if hasattr(sys, "ps1") else "ddp_spawn"
    first = device.index or 0
    if device.type == "cuda" and first + processes > torch.cuda.device_count():
        raise DmvcError(f"{processes} devices from cuda:{first} are more than this machine has")
    return lightning.Trainer(
        accelerator=device.type,
        devices=list(range(first, first + processes)) if device.type == "cuda" else processes,
        num_nodes=nodes,
        strategy=strategy,
        plugins=[cluster, _AtomicCheckpoints()],
        default_root_dir=os.devnull,  # under SLURM it would resume from any hpc_ckpt file there
        check_val_every_n_epoch=None,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        logger=options.pop("logger", False),
        **options,
    )


class Watcher(lightning.Callback):
    """A callback that sets up a spawned process: silent, and with its share of the threads."""

    def __init__(self, processes: int) -> None:
        self._threads = torch.get_num_threads() if spawns(processes) else None

    def __setstate__(self, state: dict[str, object]) -> None:
        """A spawned process starts by unpickling its callbacks."""
        vars(self).update(state)
        silence()

    def on_fit_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        if self._threads is not None:
            torch.set_num_threads(max(1, self._threads // trainer.world_size))


@contextmanager
def relay(receive: Callable[[Record], None], processes: int) -> Iterator[Callable[[Record], None]]:
    """Yield a function that passes records to `receive` in this process, from a spawned one too."""
    if not spawns(processes):
        yield receive
        return
    queue: multiprocessing.SimpleQueue[Record | None] = multiprocessing.get_context("spawn").SimpleQueue()
    failures: list[Exception] = []

    def listen() -> None:
        while (record := queue.get()) is not None:
            try:
                receive(record)
            except Exception as error:  # the queue must go on draining, or the training would stall
                failures.append(error)

    (listener := threading.Thread(target=listen, daemon=True)).start()
    try:
        yield queue.put
    finally:
        queue.put(None)
        listener.join()
    if failures:
        raise failures[0]


def spawns(processes: int) -> bool:
    return processes > 1 and not under_torchrun()


def under_torchrun() -> bool:
    return torch.distributed.is_available() and torch.distributed.is_torchelastic_launched()


def process_rank() -> int:
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        return torch.distributed.get_rank()
    return int(os.environ["RANK"]) if under_torchrun() else 0


def read_state(path: Path | None, module: lightning.LightningModule, what: str, steps: int) -> dict[str, Any]:
    """Read a training state, and check that it fits the module and is not beyond so many steps."""
    if path is None:
        raise DmvcError("resuming needs the file of a training state")
    state = read_tensors(path)
    shapes = {name: value.shape for name, value in module.state_dict().items()}
    if "optimizer_states" not in state or {n: v.shape for n, v in state.get("state_dict", {}).items()} != shapes:
        raise DmvcError(f"{path} is not a training state of {what}")
    if (done := state["global_step"]) > steps:
        raise DmvcError(f"{path} is already at step {done}, beyond the {steps} asked for")
    return state


def silence() -> None:
    """Turn off Lightning's advice and adverts for the rest of this process."""
    warnings.filterwarnings("ignore", module="lightning")
    for logger in _loggers():
        logger.setLevel(logging.ERROR)


@contextmanager
def supervised() -> Iterator[None]:
    """Lightning in silence, with an interruption as KeyboardInterrupt.

    Its own way is to exit, after SIGTERM with status 0, and to leave Ctrl-C disabled and its processes running.
    """
    levels = [logger.level for logger in _loggers()]
    on_interrupt, children = signal.getsignal(signal.SIGINT), set(multiprocessing.active_children())
    with warnings.catch_warnings():
        try:
            silence()
            yield
        except SystemExit:
            if signal.getsignal(signal.SIGINT) != on_interrupt:
                signal.signal(signal.SIGINT, on_interrupt)
            for child in set(multiprocessing.active_children()) - children:
                child.kill()
            raise KeyboardInterrupt from None
        finally:
            for logger, level in zip(_loggers(), levels, strict=True):
                logger.setLevel(level)


def _loggers() -> list[logging.Logger]:
    return [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
