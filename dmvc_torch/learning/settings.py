"""The settings of a training. The command reads its defaults here, so this imports no torch."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from dmvc_torch.errors import DmvcError


@dataclass(frozen=True, kw_only=True)
class Training:
    steps: int = 2000
    batch_size: int = 16  # crops of 96x96 pixels, each at one stage
    learning_rate: float = 2e-3
    seed: int = 0
    device: str = "cpu"
    bfloat16: bool = False  # twice as fast where the processor has it
    validate_every: int = 500  # steps
    textures: Sequence[object] = ()  # further pictures for the rendered scenes, which need no second view
    state: Path | None = None  # written at each validation
    resume: bool = False  # from that state

    def __post_init__(self) -> None:
        for name in ("steps", "batch_size", "learning_rate", "validate_every"):
            if not getattr(self, name) > 0:
                raise DmvcError(f"{name.replace('_', ' ')} must be above 0, not {getattr(self, name)}")
