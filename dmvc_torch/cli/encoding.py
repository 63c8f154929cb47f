"""The work of `dmvc encode`, apart from its flags."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, cast

import dmvc_torch
from dmvc_torch.cli.inputs import described, names_clip
from dmvc_torch.cli.pipes import as_files
from dmvc_torch.cli.terminal import report, terminable
from dmvc_torch.codecs.table import CODECS, DEFAULT_CODEC, codec_named, files_among
from dmvc_torch.errors import DmvcError, notice, refuse, reworded
from dmvc_torch.media.names import RAW_SUFFIXES, InputName, files_of
from dmvc_torch.media.outputs import (
    STREAM,
    require_writable,
)
from dmvc_torch.media.staging import write_files
from dmvc_torch.streams.clip_container import read_clip
from dmvc_torch.streams.container import unpack
from dmvc_torch.streams.stream import Header

_EACH = "to encode each picture by itself, give -o FOLDER/"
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
    standalone: Path | None = None

    def is_for_many(self, output: str) -> bool:
        """Tell whether the output, as typed, is a folder. After a folder or a pattern, one without a suffix is."""
        if output.endswith(("/", os.sep)) or self.output.is_dir():
            return True
        name = InputName.of(self.picture)
        several = (name.path.is_dir() or name.is_pattern) and not self.asks_for_clip
        return several and not self.output.suffix and not self.output.exists()

    @property
    def asks_for_clip(self) -> bool:
        return (self.gop, self.size, self.frame_rate) != (None,) * 3 or (
            self.codec in CODECS and not CODECS[self.codec].pictures
        )

    def run(self) -> None:
        with as_files(self.picture, live=(self.size, self.gop) != (None, None)) as (picture,):
            figures, line = replace(self, picture=picture).encode()
        report(figures, f"{self.output}: {line}", self.as_json)

    def encode(self) -> tuple[dict[str, object], str]:
        """Write the files. Returns the figures, and a line about them."""
        codec, output, options, name = self.codec, self.output, dict(self.options), InputName.of(self.picture)
        if self.size is None and name.path.suffix.lower() not in RAW_SUFFIXES:
            refuse("an input that is not raw video", pixel_format=self.pixel_format)
        if options.get("budget_from") is None:
            refuse("an encoding without a budget, whose output is that file", save_standalone=self.standalone)
        picture = described(self.picture, self.bits, self.pixel_format, raw=True)
        if options.get("reference"):
            options["reference"] = [described(each, self.bits) for each in options["reference"]]
        if (codec in CODECS and not CODECS[codec].pictures) or names_clip(picture, self.gop, self.size):
            several = name.path.is_dir() or (name.is_pattern and "%" not in name.path.name)
            return self._encode_clip(picture, options, guessed=several and not self.asks_for_clip)
        refuse("a picture", frame_rate=self.frame_rate)
        codec_named(codec or DEFAULT_CODEC)
        require_writable([(output, STREAM), (self.standalone, STREAM)], files_of(picture, *files_among(options)))
        files = {output: (buffer := dmvc_torch.encode(picture, codec, self.quality, gray=self.gray, **options))}
        header = (stream := unpack(buffer, CODECS)).header
        if self.standalone is not None:
            refuse(f"the {header.codec} codec", save_standalone=not header.codec.compact)
            files[self.standalone] = dmvc_torch.encode(picture, header.codec.name, header.quality, gray=self.gray)
        write_files(files)
        figures, line = self._summary(header, stream.form, len(buffer), 1)
        if options.get("psnr") is None:
            return figures, line
        return figures | {"quality": header.quality}, f"quality {header.quality}, {line}"

    def _encode_clip(self, clip: str, options: dict[str, Any], guessed: bool) -> tuple[dict[str, object], str]:
        """guessed: whether it is a folder or a pattern, and no flag said that its pictures are frames."""
        options |= {"gop": self.gop, "gray": self.gray, "size": self.size, "frame_rate": self.frame_rate}
        options |= {"output": self.output, "save_standalone": self.standalone}
        try:
            with terminable():
                size = cast(int, dmvc_torch.encode_clip(clip, self.codec, self.quality, **options))
        except DmvcError as error:
            raise reworded(error, f"{error}; {_EACH}") if guessed else error from None
        if not self.output.is_file():
            return {"output": str(self.output), "bytes": size}, f"{size} bytes"
        with read_clip(self.output, CODECS) as reader:
            header = reader.header
        if guessed:
            notice(f"took the {header.count} picture(s) of {self.picture} as one clip; {_EACH}")
        figures, line = self._summary(header.frame, header.form, size, header.count)
        return figures | {"frames": header.count}, f"a clip of {header.count} frame(s), {line}"

    def _summary(self, header: Header, form: str, size: int, frames: int) -> tuple[dict[str, object], str]:
        figures: dict[str, object] = {"output": str(self.output), "form": form, "bytes": size}
        if form == "budgeted":
            return figures, f"{size} bytes, budgeted: it needs no feedback."
        if form == "complete":
            which = "that" if self.options.get("reference") else "no"
            return figures, f"{size} bytes, complete: it decodes with {which} reference."
        figures["buffer_bytes"] = size
        if not header.codec.compact:
            return figures, (
                f"a buffer of {size} bytes. That is not the compressed size: "
                "a decoder asks for only part of it, and reports how much."
            )
        return figures, f"{size} bytes, {8 * size / (frames * header.width * header.height):.4f} bits per pixel"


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
    task = EncodeTask(values[0], Path(given["output"]), given.get("codec"), quality)
    return None if task.is_for_many(given["output"]) else task.run
