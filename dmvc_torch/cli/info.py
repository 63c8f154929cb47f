"""dmvc info"""

from pathlib import Path
from typing import Annotated

from typer import Argument

from dmvc_torch.cli.arguments import JsonFlag
from dmvc_torch.cli.terminal import report
from dmvc_torch.formats.container import VERSION, read_stream


def info(stream: Annotated[Path, Argument(help="A buffer, or a received stream.")], as_json: JsonFlag = False) -> None:
    """Check a stream's checksum, and say what it holds.

    Example: dmvc info received.dmvc
    """
    parsed, size = read_stream(stream)
    header, receipt = parsed.header, parsed.receipt
    figures: dict[str, object] = {
        "version": VERSION,
        "codec": header.codec,
        "form": parsed.form,
        "width": header.width,
        "height": header.height,
        "channels": header.shape[0],
        "quality": header.quality,
        "words": len(parsed.words),
        "bytes": size,
    }
    if parsed.form != "buffer":
        figures["bits_per_pixel"] = round(8 * size / (header.width * header.height), 4)
    if (atoms := parsed.atoms) is not None:
        figures |= {"resolution": atoms.rows, "atoms": atoms.count, "dictionary": f"{atoms.dictionary:06x}"}
    if receipt is not None:
        figures |= {"references": len(receipt.fingerprints), "model": receipt.model}
        if receipt.prior is not None:
            figures["prior"] = f"{receipt.prior:08x}"
    notes = {"bytes": " (all that the camera holds, not the compressed size)"} if parsed.form == "buffer" else {}
    lines = [f"{name.replace('_', ' ')}: {value}{notes.get(name, '')}" for name, value in figures.items()]
    report(figures, "\n".join(lines), as_json)
