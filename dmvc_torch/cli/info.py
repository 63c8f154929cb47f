"""dmvc info"""

import math
from pathlib import Path
from typing import Annotated

from typer import Argument

from dmvc_torch.api.sources import Source
from dmvc_torch.cli.arguments import JsonFlag
from dmvc_torch.cli.pipes import as_files
from dmvc_torch.cli.terminal import report
from dmvc_torch.codecs.table import CODECS
from dmvc_torch.streams.clip_container import ClipHeader, holds_clip, read_clip
from dmvc_torch.streams.container import starts_with
from dmvc_torch.streams.damage import require_intact
from dmvc_torch.streams.declaration import CLIP_VERSION, REPLY_VERSION, SYMBOLS_VERSION
from dmvc_torch.streams.replies import PREAMBLE, unpack_gaps
from dmvc_torch.streams.symbol_container import holds_symbols

_RANGES = ("unspecified", "limited", "full")
_MATRICES = {1: "bt709", 2: "unspecified", 5: "bt601", 6: "bt601", 9: "bt2020"}


def info(
    stream: Annotated[str, Argument(help="A stream of any form, a request or a reply.")], as_json: JsonFlag = False
) -> None:
    """Check a stream's checksum, and say what it holds.

    Example: dmvc info received.dmvc
    """
    with as_files(stream) as (name,):
        path = Path(name)
        figures = (_of_symbols if holds_symbols(path) else _of_gaps if starts_with(path, PREAMBLE) else _of_pictures)(
            path
        )
    whole = figures["form"] == "buffer" and "bits_per_pixel" not in figures
    notes = {"bytes": " (all that the camera holds, not the compressed size)"} if whole else {}
    lines = [f"{name.replace('_', ' ')}: {value}{notes.get(name, '')}" for name, value in figures.items()]
    report(figures, "\n".join(lines), as_json)


def _of_gaps(path: Path) -> dict[str, object]:
    with Source(path).parsing() as data:
        form, gaps = unpack_gaps(data)
    return {"version": REPLY_VERSION, "form": form, "pictures": len(gaps), "bytes": len(data)}


def _of_symbols(path: Path) -> dict[str, object]:
    stream, size = Source(path).symbols(), path.stat().st_size
    count = sum(math.prod(each.shape) for each in stream.stages)
    figures = {"version": SYMBOLS_VERSION, "codec": "symbols", "form": stream.form, "stages": len(stream.stages)}
    figures |= {"shapes": [list(each.shape) for each in stream.stages], "symbols": count, "bytes": size}
    return figures | ({} if stream.form == "buffer" else {"bits_per_symbol": round(8 * size / count, 4)})


def _of_pictures(stream: Path) -> dict[str, object]:
    if holds_clip(stream):
        with read_clip(stream, CODECS) as reader:
            require_intact(reader)
        clip, size = reader.header, reader.size
        version, header, receipt, form, frames = CLIP_VERSION, clip.frame, clip.receipt, clip.form, clip.count
        own = _of_clip(clip)
    else:
        parsed, size = Source(stream).picture(), stream.stat().st_size
        version, header, receipt, form, frames = parsed.version, parsed.header, parsed.receipt, parsed.form, 1
        own = {"words": len(parsed.words)} if parsed.words else {}
        own |= {"levels": len(parsed.levels) - 1} if parsed.levels else {}
        own |= {"levels_as_parity": parsed.levels.count(None)} if parsed.levels and parsed.budgeted else {}
        own |= parsed.section.figures() if parsed.section else {}
    figures: dict[str, object] = {"version": version, "codec": header.codec.name, "form": form, "width": header.width}
    figures |= {"height": header.height, "channels": header.shape[0], "quality": header.quality, **own, "bytes": size}
    if header.codec.transcodes:  # those are the H.264 stream's own
        del figures["quality"], figures["gop"]
    figures |= (clip.playback.picture_tags if version == CLIP_VERSION else header.tags).figures()
    if header.codec.compact:
        figures["transform"] = "adaptive" if header.adaptive else "fixed"
    if form != "buffer" or header.rateless:
        figures["bits_per_pixel"] = round(8 * size / (frames * header.width * header.height), 4)
    if receipt is not None:
        figures |= {"references": len(receipt.fingerprints), "model": receipt.model}
        if receipt.prior is not None:
            figures["prior"] = f"{receipt.prior:0{8 if receipt.method is None else 6}x}"
        if receipt.method is not None:
            figures |= vars(receipt.method)
        figures["arithmetic"] = "the processor's own square root" if receipt.method is None else "IEEE 754"
        figures |= {"scale": receipt.scale, "stopped_at_a_limit": receipt.limited} if receipt.is_partial else {}
        if receipt.rig is not None:
            figures |= {"camera": receipt.rig.names[receipt.rig.place], "rig": ", ".join(receipt.rig.names)}
    return figures


def _of_clip(clip: ClipHeader) -> dict[str, object]:
    playback, variant = clip.playback, "syndromes_for" if clip.frame.codec.transcodes else "quantiser"
    figures = {"frames": clip.count, "gop": clip.gop, "frame_rate": str(playback.frame_rate)}
    figures |= {"range": _RANGES[playback.range], "matrix": _MATRICES.get(playback.matrix, playback.matrix)}
    return figures | ({"key_qp": clip.key_qp} if clip.key_qp else {variant: clip.variant})
