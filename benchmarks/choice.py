"""All codecs for a rectified pair, on luma: Teddy, and scikit-image's Motorcycle, which it draws to docs/codecs.png.

x265 codes the reference, and each codec gets that decoded reference. Only the target's bytes count.
"""

from fractions import Fraction

import av
import numpy as np
from data import load, parser
from PIL import Image
from skimage.data import stereo_motorcycle

from dmvc_torch import decode, encode, viz
from dmvc_torch.evaluation.anchors import coded_bytes, hevc_curve
from dmvc_torch.evaluation.curves import Curve, bd_rate, measure

QPS = {20: 38, 40: 32, 60: 26, 80: 20}  # for each quality
BOTH = "x265 with both views"


def x265(views: list[np.ndarray], qp: int) -> tuple[int, list[np.ndarray]]:
    """The bytes of the second view, which is predicted from the first, and both as decoded."""
    encoder, decoder = av.CodecContext.create("libx265", "w"), av.CodecContext.create("hevc", "r")
    (encoder.height, encoder.width), encoder.pix_fmt, encoder.time_base = views[0].shape, "gray", Fraction(1, 15)
    settings = f"qp={qp}:ipratio=1:scenecut=0:bframes=0:me=star:merange=92:log-level=none"
    encoder.options = {"preset": "slow", "tune": "psnr", "x265-params": settings}
    frames = [av.VideoFrame.from_ndarray(each, "gray") for each in views]
    frames[0].pts, frames[1].pts = 0, 1
    packets = [packet for frame in [*frames, None] for packet in encoder.encode(frame)]
    return coded_bytes(packets[1:]), [frame.to_ndarray() for each in [*packets, None] for frame in decoder.decode(each)]


def compare(right: np.ndarray, left: np.ndarray) -> dict[str, Curve]:
    curves: dict[str, Curve] = {BOTH: [], "joint": [], "progressive": [], "em": []}
    for quality, qp in QPS.items():
        size, (reference, shown) = x265([left, right], qp)
        curves[BOTH].append(measure(qp, size, right[None], shown[None]))
        for codec in list(curves)[1:]:
            result = decode(
                encode(right, codec, quality, reference=reference if codec == "joint" else None), [reference]
            )
            curves[codec].append(measure(quality, len(result.received), right[None], result.image.numpy()))
    curves["HEVC intra"] = hevc_curve(right[None])
    for name, curve in curves.items():
        print(name, *(f"{bd_rate(curves[each], curve):+.1f}% against {each};" for each in (BOTH, "HEVC intra")))
    return curves


def main() -> None:
    teddy = load(parser(__doc__).parse_args().data, "Teddy")
    print("Teddy")
    compare(*map(np.array, teddy))
    print("Motorcycle")
    curves = compare(*(np.array(Image.fromarray(each).convert("L")) for each in stereo_motorcycle()[1::-1]))
    viz.plot_curves(curves, "Motorcycle's right view, given the compressed left one").savefig(
        "docs/codecs.png", dpi=100
    )


if __name__ == "__main__":
    main()
