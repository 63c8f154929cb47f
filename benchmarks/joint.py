"""The joint codec: the paper's method against its baselines, what each part adds, its Figure 3, and speed."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from data import load, parser
from matplotlib.figure import Figure
from PIL import Image
from timing import avif_seconds, seconds
from torch import Tensor

from dmvc_torch import decode, encode, mrf
from dmvc_torch.codecs.inputs import as_picture
from dmvc_torch.codecs.joint.encoder import encode_joint
from dmvc_torch.codecs.joint.methods import METHODS, Method, as_method
from dmvc_torch.codecs.joint.tree_syntax import code_tree
from dmvc_torch.codecs.joint.window import find_window
from dmvc_torch.codecs.table import CODECS
from dmvc_torch.evaluation.curves import Curve, bd_psnr, measure
from dmvc_torch.mrf.quadtree import SIDES
from dmvc_torch.sideinfo.candidates import Window
from dmvc_torch.streams.container import pack
from dmvc_torch.streams.entropy import RangeCoder
from dmvc_torch.streams.stream import Header
from dmvc_torch.viz.curves import draw_curves

QUALITIES, PAPERS_PSNR = (10, 25, 40, 55, 70), 34
PAIRS = {
    "Teddy": ("stereo/teddy", "im6.png", "im2.png"),
    "Cones": ("multiview/cones", "im6.png", "im2.png"),
    "Motorcycle": ("stereo/motorcycle", "im1.png", "im0.png"),
}
PROPOSED = METHODS["proposed"]
PARTS = {
    "the MRF": replace(PROPOSED, smoothness=0),
    "the pruning": replace(PROPOSED, per_bit=None, smallest=8),  # the threshold and the sizes of mse-vsbm
    "the overlap": replace(PROPOSED, overlap=False),
}


def coded(target: Tensor, reference: Tensor, quality: int, method: Method, window: Window) -> bytes:
    header = Header(CODECS["joint"], target.shape[2], target.shape[1], len(target) == 3, quality, 0)
    return pack(encode_joint(target, reference, header, method, window))


def curve(target: Tensor, reference: Tensor, method: Method, window: Window) -> Curve:
    streams = ((each, coded(target, reference, each, method, window)) for each in QUALITIES)
    return [measure(each, len(data), target.numpy(), decode(data, [reference]).image.numpy()) for each, data in streams]


def field_of(target: Tensor, reference: Tensor, side: int, window: Window) -> tuple[float, float]:
    """With blocks of one size and none intra: the prediction's squared error, and the vectors' bits per pixel."""
    method, coder = replace(as_method("fixed", side), intra_mean=1e9), RangeCoder()
    tree = decode(coded(target, reference, 50, method, window), [reference]).tree
    assert not tree.intra.any()
    code_tree(coder, tree, target.shape[1:])
    error = (mrf.compensate(reference.float(), tree, overlap=False) - target).square().mean()
    return float(error), 8 * len(coder.to_bytes()) / target.numel()


def main() -> None:
    data = parser(__doc__).parse_args().data
    above, below = (figure := Figure(figsize=(14, 8), layout="constrained")).subplots(2, 3)
    for (name, (folder, *files)), axes in zip(PAIRS.items(), above, strict=True):
        target, reference = (as_picture(Image.open(data / "test" / folder / each).convert("L"), name) for each in files)
        windows = [find_window(target[0].float(), reference[0].float(), across) for across in (False, True)]
        methods = {**METHODS, **PARTS} | {side: as_method("fixed", side) for side in SIDES}
        curves = {label: curve(target, reference, each, windows[each.across]) for label, each in methods.items()}
        for label in ("mse-vsbm", "fixed"):  # a baseline gets the better of both windows
            wider = curve(target, reference, METHODS[label], windows[True])
            curves[label] = wider if bd_psnr(curves[label], wider) > 0 else curves[label]
        gains = (f"{bd_psnr(curves[label], curves['proposed']):+.2f} dB for {label}" for label in PARTS)
        over = (f"{bd_psnr(curves[label], curves['proposed']):+.2f} dB over {label}" for label in ("mse-vsbm", "fixed"))
        print(f"{name}: {', '.join([*over, *gains])}")
        draw_curves(axes, {label: curves[label] for label in METHODS}, name)
        rates = [
            np.interp(PAPERS_PSNR, *np.array([(p.psnr, p.bits_per_pixel) for p in curves[side]]).T) for side in SIDES
        ]
        rows = np.array([field_of(target, reference, side, windows[0]) for side in SIDES]).T
        labels = (
            "squared error of the prediction",
            "bits per pixel of the vectors",
            f"bits per pixel at {PAPERS_PSNR} dB",
        )
        for panel, values, label in zip(below, [*rows, rates], labels, strict=True):
            print(f"  {label}, for blocks of {SIDES}: {np.round(values, 3).tolist()}", flush=True)
            panel.plot(list(map(str, SIDES)), values, marker="o", label=name)
            panel.set(xlabel="block size", ylabel=label)
            panel.legend()
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/joint.png", dpi=110)
    for mode in ("L", "RGB"):
        target, reference = load(data, "Teddy", mode)
        coding = partial(encode, target, "joint", 60, reference=reference)
        times = seconds(coding, 3), seconds(partial(decode, coding(), [reference]), 7)
        unit = avif_seconds(target)
        figures = (
            f"{label} {each:.2f} s, {each / unit:.1f} AVIF encodes"
            for label, each in zip(("encoding", "decoding"), times, strict=True)
        )
        print(f"Teddy in {mode}, {torch.get_num_threads()} threads: {'; '.join(figures)}")


if __name__ == "__main__":
    main()
