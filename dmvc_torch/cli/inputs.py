"""What the flags say about an input file."""

from dmvc_torch.errors import DmvcError
from dmvc_torch.media.names import RAW_SUFFIXES, InputName


def names_clip(name: str, *clip_flags: object) -> bool:
    """Whether an input is a clip: by its content, or because a flag that only clips have was given."""
    from dmvc_torch.media.kinds import is_clip

    return any(flag is not None for flag in clip_flags) or is_clip(name)


def described(name: str, bits: int | None, pixel_format: str | None = None, raw: bool = False) -> str:
    """Put --bits, and for raw video --pixel-format, behind an input's name, which is how the Python API takes them."""
    name += f":{bits}bit" * (bits is not None)
    if pixel_format is None or not (raw or InputName.of(name).path.suffix.lower() in RAW_SUFFIXES):
        return name
    if InputName.of(f"raw:{pixel_format}").pixel_format is None:
        raise DmvcError(f"unknown pixel format {pixel_format!r}; use FFmpeg's name, such as yuv420p10le")
    return f"{name}:{pixel_format}"
