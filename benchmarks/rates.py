"""BD-rates of pictures and clips against the anchors, as `dmvc evaluate --gray` gives them."""

from pathlib import Path

from data import CLIPS, SCENES, load, parser

import dmvc_torch

# The codec, the scene, and whether it gets its references.
PICTURES = (
    *(("progressive", scene, True) for scene in SCENES),
    ("progressive", "Teddy", False),
    ("em", "Teddy", True),
    ("em", "Barn1", True),
    ("joint", "Teddy", True),
    ("joint", "Motorcycle", True),
)
OTHER_EXPOSURE = "test/stereo/motorcycle/im1_other_exposure.png"


def report(name: str, bd_rates: dict[str, float | None]) -> None:
    print(f"{name}: {', '.join(f'{rate:+.1f}% against {anchor}' for anchor, rate in bd_rates.items())}", flush=True)


def pictures(data: Path) -> None:
    for codec, scene, referenced in PICTURES:
        target, *references = load(data, scene)
        found = dmvc_torch.evaluate(target, references * referenced, codec=codec)
        report(f"{codec}, {scene}{', no reference' * (not referenced)}", found.bd_rates)
    found = dmvc_torch.evaluate(data / OTHER_EXPOSURE, load(data, "Motorcycle")[1:], gray=True)
    report("progressive, Motorcycle at another exposure", found.bd_rates)


def clips(data: Path) -> None:
    for name, (file, size) in CLIPS.items():
        found = dmvc_torch.evaluate_clip(data / "test/video" / file, size=size, frames=17, step=2, gray=True)
        report(name, found.bd_rates)


if __name__ == "__main__":
    folder = parser(__doc__).parse_args().data
    pictures(folder)
    clips(folder)
