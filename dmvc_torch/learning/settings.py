"""The settings of the trainings. The command reads its defaults here, so this imports no torch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from dmvc_torch.codecs.table import DEFAULT_CODEC
from dmvc_torch.errors import DmvcError

PARTS = ("matcher", "motion", "prior", "restorer")
DISTORTIONS = ("mse", "ms-ssim")
OBJECTIVES = ("bytes", "energy")
RATE_FROM_RANDOM, RATE_FROM_TRAINED = 2e-3, 4e-4  # at the first, trained weights need thousands of steps to recover
_STEPS, _STEPS_ON_STREAMS = 2000, 500


@dataclass(frozen=True, kw_only=True)
class Training:
    """The settings of `train_prior`."""

    steps: int | None = None  # 2000 on pictures, and 500 on streams
    batch_size: int = 16  # for each device, in units of 96x96 pixels
    learning_rate: float | None = None  # 0.0004 for a trained `PyramidPrior`, and 0.002 for a module of your own
    seed: int = 0
    device: str = "cpu"
    bfloat16: bool = False  # mixed precision in the prior and the restorer, where the device has it
    validate_every: int = 500  # steps
    textures: Sequence[object] = ()  # further pictures for the rendered scenes, which need no second view
    motion: bool = False  # for clips: a scene may be [video file], and the others are rendered into clips
    part: str | None = None  # of a `PyramidPrior`: train only its "matcher", "motion", "prior" or "restorer"
    codec: str | None = None  # only "pyramid" has priors to train
    distortion: str = "mse"  # or "ms-ssim"
    cached: bool = False  # on crops of varied scenes, each matched once; `motion` and `textures` imply it
    devices: int = 1  # processes, joined by DDP; on cuda, one for each GPU
    curves: Path | None = None  # the losses go to this name with .csv and with .png added, at each validation
    state: Path | None = None  # written at each validation
    resume: bool = False  # from that state

    def __post_init__(self) -> None:
        _require_positive(self, "steps", "batch_size", "learning_rate", "devices", "validate_every")
        require_distortion(self.distortion)
        if self.codec not in (None, DEFAULT_CODEC):
            raise DmvcError(f"only {DEFAULT_CODEC} has priors to train, and not {self.codec}")
        if self.part == "motion" and not self.motion:
            raise DmvcError("the motion trains on clips, so it needs --motion")
        if self.part not in (None, *PARTS):
            raise DmvcError(f"unknown part {self.part!r}; choose from {', '.join(PARTS)}")

    def steps_on(self, streams: bool) -> int:
        return self.steps or (_STEPS_ON_STREAMS if streams else _STEPS)


@dataclass(frozen=True, kw_only=True)
class DictionaryTraining:
    """The settings of `train_dictionary`."""

    steps: int = 120
    objective: str = "bytes"  # it learns generating functions and usage counts too; "energy" is the paper's
    generator: object = None  # a `torch.nn.Module` for `Dictionary.generated`; it is trained in place
    fixed: bool = False  # for "bytes": keep the atoms of `start`, and learn only their usage counts
    rho: float = 1.0  # the weight of the epipolar and the coefficient term; with 0, each view learns alone
    anchor: float = 1.0  # the weight of a prior that keeps the scales spread out; with 0, the method is the paper's
    scales: int | None = None  # pairs in each dictionary: 5, or as many as `start` has
    start: object = None  # a dictionary, its file or its name; by default sphere-2, or random scales for "energy"
    gaussians: bool = True  # whether fixed Gaussians stand beside the edges; the paper's dictionary has none
    resolution: int = 128  # rows, as in the codec; the result serves any resolution
    atoms: int | None = None  # for each view; by default one for 256 pixels, or for 128 with "energy"
    batch_size: int = 1  # pairs of pictures, for each device
    learning_rate: float = 0.05  # on the scales' logarithms; "bytes" takes 0.3 of it
    seed: int = 0
    device: str = "cpu"
    devices: int = 1  # processes, joined by DDP; on cuda, one for each GPU
    validate_every: int = 40  # steps
    state: Path | None = None  # written at each step
    resume: bool = False  # from that state
    scored: int | None = None  # held-out cases that are coded at the end; by default one for 15 steps, and 8 at most

    def __post_init__(self) -> None:
        _require_positive(self, "steps", "scales", "atoms", "batch_size", "learning_rate", "devices", "validate_every")
        for name in ("rho", "anchor", "scored"):
            if not 0 <= (getattr(self, name) or 0) < math.inf:
                raise DmvcError(f"{name} must be a number from 0 up, not {getattr(self, name)}")
        if self.objective not in OBJECTIVES:
            raise DmvcError(f"unknown objective {self.objective!r}; choose from {', '.join(OBJECTIVES)}")
        if self.objective == "bytes" and self.rho != 1:
            raise DmvcError("rho is for --objective energy, not for bytes")
        if self.fixed and (self.objective != "bytes" or self.generator is not None):
            raise DmvcError("fixed atoms are for the objective bytes, and take no generator")


def require_distortion(name: str) -> None:
    if name not in DISTORTIONS:
        raise DmvcError(f"unknown distortion {name!r}; choose from {', '.join(DISTORTIONS)}")


def _require_positive(settings: object, *names: str) -> None:
    for name in names:
        if (value := getattr(settings, name)) is not None and not 0 < value < math.inf:
            raise DmvcError(f"{name.replace('_', ' ')} must be above 0, not {value}")
