"""The work of `dmvc encode`, apart from its flags."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import dmvc_torch
from dmvc_torch.cli.inputs import described, names_clip
from dmvc_torch.cli.pipes import as_files
from dmvc_torch.cli.terminal import report, terminable
from dmvc_torch.codecs.table import CODECS, DEFAULT_CODEC, codec_named, files_among
from dmvc_torch.errors import refuse
from dmvc_torch.media.names import RAW_SUFFIXES, InputName, files_of
from dmvc_torch.media.outputs import (
    STREAM,
    require_writable,
)
from dmvc_torch.media.staging import write_files

_PLAIN_FLAGS = {"-o": "output", "--output": "output", "--codec": "codec", "--quality": "quality"}


@dataclass(frozen=True)
class EncodeTask:
    """An input, and the flags of `dmvc encode`."""

    picture: str
    output: Path
    codec: str | None = None
    quality: int | None = None
    gray: bool = False
    as_json: bool = False
    size: str | None = None
    pixel_format: str | None = None
    bits: int | None = None
    gop: int | None = None
    frame_rate: str | None = None
    options: dict[str, Any] = field(default_factory=dict)  # of the codecs

    def run(self) -> None:
        is_clip = (self.size, self.gop) != (None, None)
        with as_files(self.picture, live=is_clip) as (picture,):
            replace(self, picture=picture)._encode()

    def _encode(self) -> None:
        codec, output, options = self.codec, self.output, dict(self.options)
        if self.size is None and InputName.of(self.picture).path.suffix.lower() not in RAW_SUFFIXES:
            refuse("an input that is not raw video", pixel_format=self.pixel_format)
        picture = described(self.picture, self.bits, self.pixel_format, raw=True)
        if options.get("reference"):
            options["reference"] = [described(each, self.bits) for each in options["reference"]]
        if (codec in CODECS and not CODECS[codec].pictures) or names_clip(picture, self.gop, self.size):
            options |= {"gop": self.gop, "gray": self.gray, "size": self.size, "frame_rate": self.frame_rate}
            with terminable():
                count: object = dmvc_torch.encode_clip(picture, codec, self.quality, output=output, **options)
        else:
            refuse("a picture", frame_rate=self.frame_rate)
            codec_named(codec or DEFAULT_CODEC)
            require_writable([(output, STREAM)], files_of(picture, *files_among(options)))
            write_files(
                {output: (buffer := dmvc_torch.encode(picture, codec, self.quality, gray=self.gray, **options))}
            )
            count = len(buffer)
        self._report(count)

    def _report(self, count: object) -> None:
        codec, output, options = self.codec, self.output, self.options
        if options.get("budget_from") is not None:
            figures, line = {"form": "budgeted", "bytes": count}, f"{count} bytes, budgeted: it needs no feedback."
        elif options.get("independent") or (codec is not None and not CODECS[codec].parity):
            figures = {"form": "complete", "bytes": count}
            line = f"{count} bytes, complete: it decodes with {'that' if options.get('reference') else 'no'} reference."
        else:
            figures = {"form": "buffer", "buffer_bytes": count}
            line = (
                f"a buffer of {count} bytes. That is not the compressed size: "
                "a decoder asks for only part of it, and reports how much."
            )
        report({"output": str(output), **figures}, f"{output}: {line}", self.as_json)


def plain_encoding(words: Sequence[str]) -> Callable[[], None] | None:
    """Recognise `encode INPUT -o FILE [--codec NAME] [--quality Q]`, and leave every other line to Typer.

    A camera may start this for each picture, and loading Typer takes twice as long as encoding a megapixel.
    """
    flags, values = words[2::2], [*words[1:2], *words[3::2]]
    if words[0] != "encode" or len(words) % 2 or any(not each or each.startswith("-") for each in values):
        return None
    given = {_PLAIN_FLAGS.get(flag): value for flag, value in zip(flags, values[1:], strict=True)}
    if None in given or "output" not in given or given.get("quality", "1") not in map(str, range(1, 101)):
        return None
    quality = int(given["quality"]) if "quality" in given else None
    return EncodeTask(values[0], Path(given["output"]), given.get("codec"), quality).run
