"""Bounds that pictures and streams share."""

from dmvc_torch.errors import DmvcError

MAX_PIXELS = 64_000_000
MOST_FRAME_RATE = 10_000
MOST_FRAMES, MOST_GOP = 2**24, 512  # a GOP is held in memory


def require_size(width: int, height: int, name: str) -> None:
    if width < 1 or height < 1:
        raise DmvcError(f"{name} is empty ({width}x{height})")
    if width * height > MAX_PIXELS:
        raise DmvcError(f"{name} is {width}x{height}, above the limit of {MAX_PIXELS // 10**6} megapixels")
