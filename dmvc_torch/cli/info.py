"""dmvc info"""

from pathlib import Path
from typing import Annotated

from typer import Argument

from dmvc_torch.cli.arguments import JsonFlag
from dmvc_torch.cli.terminal import report
from dmvc_torch.formats.clip_container import WITHHELD, ClipHeader, holds_clip, read_clip
from dmvc_torch.formats.container import read_stream
from dmvc_torch.formats.damage import require_whole
from dmvc_torch.formats.stream import CLIP_VERSION, MULTITERMINAL


def info(stream: Annotated[Path, Argument(help="A buffer, or a received stream.")], as_json: JsonFlag = False) -> None:
    """Check a stream's checksum, and say what it holds.

    \b
    Example: dmvc info received.dmvc
    """
    if holds_clip(stream):
        with read_clip(stream) as reader:
            require_whole(reader)
        clip, size = reader.header, reader.size
        version, header, receipt, form, frames = CLIP_VERSION, clip.frame, clip.receipt, clip.form, clip.count
        own = _of_clip(clip)
    else:
        parsed, size = read_stream(stream)
        version, header, receipt, form, frames = parsed.version, parsed.header, parsed.receipt, parsed.form, 1
        own = {"words": len(parsed.words)}
        if parsed.tree is not None:
            own = {"references": 1, "overlap": parsed.tree.overlap}
        if (atoms := parsed.atoms) is not None:
            own |= {"resolution": atoms.rows, "atoms": atoms.count, "dictionary": f"{atoms.dictionary:06x}"}
    figures: dict[str, object] = {
        "version": version,
        "codec": header.codec,
        "form": form,
        "width": header.width,
        "height": header.height,
        "channels": header.shape[0],
        "quality": header.quality,
        **own,
        "bytes": size,
    }
    if header.codec == MULTITERMINAL:  # those are the H.264 stream's own
        del figures["quality"], figures["gop"]
    if form != "buffer":
        figures["bits_per_pixel"] = round(8 * size / (frames * header.width * header.height), 4)
    if receipt is not None:
        figures |= {"references": len(receipt.fingerprints), "model": receipt.model}
        if receipt.prior is not None:
            figures["prior"] = f"{receipt.prior:08x}"
    notes = {"bytes": " (all that the camera holds, not the compressed size)"} if form == "buffer" else {}
    lines = [f"{name.replace('_', ' ')}: {value}{notes.get(name, '')}" for name, value in figures.items()]
    report(figures, "\n".join(lines), as_json)


def _of_clip(clip: ClipHeader) -> dict[str, object]:
    playback = clip.playback
    return {
        "frames": clip.count,
        "gop": clip.gop,
        "frame_rate": str(playback.frame_rate),
        "range": ("unspecified", "limited", "full")[playback.range],
        "matrix": {1: "bt709", 2: "unspecified", 5: "bt601", 6: "bt601", 9: "bt2020"}.get(
            playback.matrix, playback.matrix
        ),
        **(
            {"key_qp": clip.key_qp}
            if clip.key_qp
            else {"syndromes_for" if clip.variant in WITHHELD else "quantiser": clip.variant}
        ),
    }
