"""Choosing a torch device, and checking what it can do."""

from collections.abc import Sequence

import torch
from torch import Tensor

from dmvc_torch.errors import DmvcError

Device = str | torch.device | None


def as_device(device: Device, pictures: Sequence[object]) -> torch.device:
    """The device named, or else that of the first tensor among the pictures, or else the CPU."""
    if device is None:
        return next((picture.device for picture in pictures if isinstance(picture, Tensor)), torch.device("cpu"))
    try:
        torch.zeros(1, device=device).item()
    except Exception as error:  # torch raises several kinds, depending on the backend
        reason = str(error).strip().partition("\n")[0].partition(". ")[0]
        raise DmvcError(f"the device {device} is not available: {reason}") from None
    return torch.device(device)


def require_float64(device: torch.device, user: str) -> None:
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except TypeError:
        raise DmvcError(f"{user} needs float64, which the device {device} does not have") from None
