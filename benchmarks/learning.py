"""What `simulate` is worth: how near a real decode it is, and what training through it gains in real bytes."""

import time
from pathlib import Path

import numpy as np
import torch
from data import load, run_parts
from PIL import Image
from torch import Tensor, nn

import dmvc_torch
from dmvc_torch.evaluation.curves import Curve, bd_rate, measure, psnr
from dmvc_torch.media.pictures import read_picture

QUALITIES, KITTI = (28, 44, 60), "test/stereo_video/kitti"
FINE_TUNING_STEPS, FILTER_STEPS, FILTER_WEIGHT = 60, 180, 1.5  # the last is of log(error) beside log(bits)


def floats(picture: Image.Image | Path) -> Tensor:
    pixels = read_picture(picture) if isinstance(picture, Path) else np.atleast_3d(picture).transpose(2, 0, 1)
    return torch.tensor(pixels)[None] / 255


def as_pixels(picture: Tensor) -> np.ndarray:
    return picture[0].mul(255).round().byte().numpy()


def agreement(data: Path) -> None:
    folder = data / "test/instereo2k/000040"
    pairs = {"Teddy": load(data, "Teddy"), "000040": [folder / "right.png", folder / "left.png"]}
    for name, (target, reference) in ((name, map(floats, each)) for name, each in pairs.items()):
        for quality in QUALITIES[::2]:
            found, steps = dmvc_torch.simulate(target, [reference], quality), []
            real = dmvc_torch.decode(dmvc_torch.encode(target[0], "pyramid", quality), reference, on_step=steps.append)
            gap = psnr(as_pixels(target), as_pixels(found.images)) - psnr(as_pixels(target), real.image.numpy())
            bits = found.bits.item() / sum(step.ideal_bits for step in steps) - 1
            print(f"{name} at {quality}: {bits:+.2%} of the ideal bits, {gap:+.3f} dB", flush=True)


def fine_tuning(data: Path) -> None:
    pairs = [[path, data / KITTI / "right" / path.name] for path in sorted((data / KITTI / "left").glob("*.png"))]
    buffers = [dmvc_torch.encode(right, "pyramid") for _, right in pairs[-5:]]
    prior, start = dmvc_torch.PyramidPrior(), time.perf_counter()
    dmvc_torch.train_prior(prior, pairs[:10], dmvc_torch.Training(steps=FINE_TUNING_STEPS))
    print(f"{FINE_TUNING_STEPS} steps in {time.perf_counter() - start:.0f} s on {torch.get_num_threads()} thread(s)")
    for name, own in (("shipped", None), ("fine-tuned", prior)):
        results = dmvc_torch.decode_batch(buffers, [left for left, _ in pairs[-5:]], prior=own)
        quality = np.mean([psnr(read_picture(a[1]), b.image.numpy()) for a, b in zip(pairs[-5:], results, strict=True)])
        print(f"{name}: {sum(len(each.received) for each in results)} bytes, {quality:.2f} dB", flush=True)


class Filter(nn.Module):
    """Three small convolutions before the camera, which add to the picture."""

    def __init__(self) -> None:
        super().__init__()
        first, second, last = (
            nn.Conv2d(*each, 3, padding=1, padding_mode="replicate") for each in ((3, 12), (12, 12), (12, 3))
        )
        self.layers = nn.Sequential(first, nn.GELU(), second, nn.GELU(), last)
        for each in last.parameters():
            nn.init.zeros_(each)

    def forward(self, images: Tensor) -> Tensor:
        detail = images - nn.functional.avg_pool2d(images, 5, 1, 2, count_include_pad=False)
        return (images + self.layers(16 * detail) / 64).clamp(0, 1)


def pre_filter(data: Path) -> None:
    torch.manual_seed(0)
    loader = dmvc_torch.PairsDataModule(data / "train/stereo", crop=(96, 192)).train_dataloader()
    optimiser = torch.optim.Adam((camera := Filter()).parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 2e-3, total_steps=FILTER_STEPS)
    batches = (batch for _ in range(FILTER_STEPS) for batch in loader)
    for step, (targets, references) in zip(range(FILTER_STEPS), batches, strict=False):
        found = dmvc_torch.simulate(camera(targets), [references], QUALITIES[step % 3])
        optimiser.zero_grad()
        (found.bits.mean().log() + FILTER_WEIGHT * (found.images - targets).square().mean().log()).backward()
        optimiser.step()
        schedule.step()
    for scene in ("Teddy", "Motorcycle"):
        target, reference = map(floats, load(data, scene, "RGB"))
        plain, filtered = (curve(each, target, reference) for each in (target, camera(target).detach()))
        print(f"{scene} with the filter: {bd_rate(plain, filtered):+.1f}% real bytes at equal PSNR", flush=True)


def curve(coded: Tensor, original: Tensor, reference: Tensor) -> Curve:
    results = {each: dmvc_torch.decode(dmvc_torch.encode(coded[0], "pyramid", each), reference) for each in QUALITIES}
    return [measure(n, len(each.received), as_pixels(original), each.image.numpy()) for n, each in results.items()]


if __name__ == "__main__":
    run_parts(__doc__, agreement, fine_tuning, pre_filter)
