"""No feedback on KITTI: each frame is budgeted from what the one before needed, and decoded with its left view."""

from data import load_kitti, parser

import dmvc_torch
from dmvc_torch.evaluation.curves import psnr

FRAMES, MARGINS = 20, (0.0, 0.05, 0.1, 0.15, 0.2)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--margins", type=float, nargs="+", default=MARGINS)
    arguments.add_argument("--quality", type=int, default=50)
    arguments.add_argument("--full-size", action="store_true", help="1226x370 in place of 612x184")
    chosen = arguments.parse_args()
    size = None if chosen.full_size else (612, 184)
    left, right = (load_kitti(chosen.data, side, FRAMES, size)[:, 0] for side in ("left", "right"))
    asked = dmvc_torch.decode_batch([dmvc_torch.encode(each, quality=chosen.quality) for each in right], left)
    needed = sum(len(each.received) for each in asked[1:])
    print(f"with feedback: {needed / (FRAMES - 1):.0f} bytes a frame", flush=True)
    for margin in chosen.margins:
        streams = [
            dmvc_torch.encode(right[n + 1], budget_from=asked[n].received, margin=margin) for n in range(FRAMES - 1)
        ]
        results = [dmvc_torch.decode(*each, salvage=True) for each in zip(streams, left[1:], strict=True)]
        losses = [
            psnr(original, whole.image.numpy()) - psnr(original, result.image.numpy())
            for original, whole, result in zip(right[1:], asked[1:], results, strict=True)
            if result.unverified
        ]
        salvaged = f", and lose {sum(losses) / len(losses):.2f} dB when salvaged" if losses else ""
        print(
            f"margin {margin}: {sum(map(len, streams)) / needed - 1:+.1%} bytes; {len(losses)} fail{salvaged}",
            flush=True,
        )


if __name__ == "__main__":
    main()
