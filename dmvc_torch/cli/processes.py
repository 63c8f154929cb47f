"""Sharing a command's work among the processes that torchrun has started."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import TypeVar

Share = TypeVar("Share")

_LONGEST_SHARE = timedelta(days=30)  # that one process may wait for another


def place() -> tuple[int, int]:
    """Return this process's rank, and the number of processes."""
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        return 0, 1
    return int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])


def own_device(device: str) -> str:
    return f"cuda:{os.environ['LOCAL_RANK']}" if device == "cuda" and "LOCAL_RANK" in os.environ else device


@contextmanager
def gathered(own: Share) -> Iterator[list[Share]]:
    """Yield every process's share. All leave together, or torchrun would stop those still at work."""
    shares = [own] * place()[1]
    if len(shares) == 1:
        yield shares
        return
    import torch.distributed as group

    group.init_process_group("gloo", timeout=_LONGEST_SHARE)
    group.all_gather_object(shares, own)
    try:
        yield shares
    finally:
        group.barrier()
        group.destroy_process_group()
