"""Choosing a torch device, and what differs between devices: their operators, their rounding and their errors."""

import ctypes
import os
import re
import sys
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from dmvc_torch.errors import DmvcError

Device = str | torch.device | None
_OUT_OF_MEMORY = re.compile(r"out of memory|can't allocate memory|not enough memory|bad_alloc|STATUS_ALLOC_FAILED")


def as_device(device: Device, pictures: Sequence[object]) -> torch.device:
    """The device named, or else that of the first tensor among the pictures, or else the CPU."""
    if device is None:
        return next((picture.device for picture in pictures if isinstance(picture, Tensor)), torch.device("cpu"))
    try:
        if torch.empty(1, device=device).is_meta:
            raise RuntimeError("its tensors have no values")
    except Exception as error:  # torch raises several kinds, depending on the backend
        reason = str(error).strip().partition("\n")[0].partition(". ")[0]
        raise DmvcError(f"the device {device} is not available: {reason}") from None
    return torch.device(device)


def upload(array: np.ndarray, device: torch.device) -> Tensor:
    """Copy an array to a device without waiting for the work that is queued there. On a CPU, they share memory."""
    host = torch.from_numpy(array)
    if device.type == "cuda" and torch.cuda.is_available():
        host = host.pin_memory()
    return host.to(device, non_blocking=True)


def require_float64(device: torch.device, user: str) -> None:
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except TypeError:
        raise DmvcError(f"{user} needs float64, which the device {device} does not have") from None


def decoding_device(device: Device, pictures: Sequence[object]) -> torch.device:
    """Choose the device as `as_device` does, and refuse MPS, which lacks some of what the decoders use."""
    named = device or next((picture.device for picture in pictures if isinstance(picture, Tensor)), None)
    if str(named).startswith("mps") and os.environ.get("PYTORCH_ENABLE_MPS_FALLBACK") != "1":
        raise DmvcError(f"the decoders do not support the device {named} (Apple's MPS); use cpu or cuda")
    return as_device(device, pictures)


def training_device(device: str | torch.device) -> torch.device:
    """Choose the device as `as_device` does, without starting CUDA: a process that has done so cannot fork."""
    if not re.fullmatch(r"cuda(:\d+)?", str(device)):
        return as_device(device, [])
    if (torch.device(device).index or 0) >= (count := torch.cuda.device_count()):
        raise DmvcError(f"the device {device} is not available: torch finds {count} CUDA device(s)")
    return torch.device(device)


def is_out_of_memory(error: BaseException) -> bool:
    """Recognise a failed allocation. On a CPU, torch reports it as a plain `RuntimeError`."""
    is_reported = isinstance(error, RuntimeError) and _OUT_OF_MEMORY.search(str(error)) is not None
    return is_reported or isinstance(error, MemoryError | torch.OutOfMemoryError)


def release_free_memory() -> None:
    """Hand the holes in glibc's heap back to the system. Aligned tensors leave many, which malloc does not fill."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
