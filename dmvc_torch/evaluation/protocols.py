"""The crops that papers on learned stereo coding score their datasets on."""

from collections.abc import Callable

from PIL import Image

from dmvc_torch.errors import DmvcError
from dmvc_torch.media.pixels import Pixels, from_pillow, to_pillow


def _centre(pixels: Pixels, rows: int, columns: int) -> Pixels:
    height, width = pixels.shape[1:]
    if not (0 < rows <= height and 0 < columns <= width):
        raise DmvcError(f"a picture of {width}x{height} is too small for that crop")
    top, left = (height - rows) // 2, (width - columns) // 2
    return pixels[:, top : top + rows, left : left + columns]


def _instereo2k(pixels: Pixels) -> Pixels:
    """The centre, in multiples of 64: 1024x832 of 1080x860."""
    return _centre(pixels, *(side // 64 * 64 for side in pixels.shape[1:]))


def _cityscapes(pixels: Pixels) -> Pixels:
    """Without the car's bonnet and the rectification's edges: 1792x704 of 2048x1024."""
    return _centre(pixels[:, :-192], pixels.shape[1] - 320, pixels.shape[2] - 256)


def _kitti(pixels: Pixels) -> Pixels:
    """The centre of 740x370, scaled to 256x128."""
    return from_pillow(to_pillow(_centre(pixels, 370, 740)).resize((256, 128), Image.Resampling.BILINEAR), "").samples


CROPS: dict[str, Callable[[Pixels], Pixels]] = {"instereo2k": _instereo2k, "cityscapes": _cityscapes, "kitti": _kitti}


def crop_named(name: str | None) -> Callable[[Pixels], Pixels]:
    if name is not None and name.lower() not in CROPS:
        raise DmvcError(f"unknown crop {name!r}; choose from {', '.join(CROPS)}")
    return CROPS[name.lower()] if name else lambda pixels: pixels
