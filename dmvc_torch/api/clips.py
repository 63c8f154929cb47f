"""`decode_clip`."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

from dmvc_torch.api.clip_encoding import Output
from dmvc_torch.api.memory import require_memory
from dmvc_torch.api.rig_outputs import CameraFiles
from dmvc_torch.api.sources import Source, StreamSource, open_source
from dmvc_torch.codecs.clip_inputs import ClipSource
from dmvc_torch.codecs.clip_streams import ClipStreamInput, as_clips
from dmvc_torch.codecs.inputs import Prior
from dmvc_torch.codecs.options import DecodeOptions, Use, decoder_options
from dmvc_torch.codecs.results import ClipResult, DecodedFrame
from dmvc_torch.codecs.table import CODECS, accepted, files_among
from dmvc_torch.devices import Device, decoding_device, require_float64
from dmvc_torch.link.options import LinkOptions
from dmvc_torch.media.calibration.rectification import RigSource
from dmvc_torch.media.names import files_of
from dmvc_torch.media.outputs import (
    STREAM,
    require_writable,
)
from dmvc_torch.media.staging import Staging
from dmvc_torch.media.video_output import is_folder_output, is_h264_output
from dmvc_torch.precision import ieee_float32
from dmvc_torch.streams.clip_container import read_clip


def decode_clip(
    stream: StreamSource,
    references: Sequence[ClipSource] | ClipSource = (),
    *,
    output: Output | None = None,
    save_received: Output | None = None,
    save_standalone: Output | None = None,
    prior: Prior | None = None,
    options: DecodeOptions | None = None,
    device: Device = None,
    batch: int | None = None,
    salvage: bool = False,
    on_frame: Callable[[DecodedFrame], None] | None = None,
    calibration: RigSource | None = None,
    link: LinkOptions | None = None,
    low_delay: bool = False,
    **more: Any,
) -> ClipResult:
    """Decode a clip, asking its buffer for as little parity as the motion and the other cameras allow.

    Args:
        stream: A buffer or a received stream: bytes, a path, or a ws:// or wss:// address.
        references: Other cameras' clips, frame for frame. `multiterminal` takes one, the left camera.
        output: A .y4m, .mp4, .mkv or .yuv file, or a folder; for `multiterminal` also .h264. With it, neither the
            frames nor the received stream stay in memory.
        save_received: A file for the received stream.
        save_standalone: For `pyramid`: a file for the camera's own, which needs no reference and no weights.
        prior: For `progressive` and `pyramid`: a module, a checkpoint or a name, in place of the shipped one.
        options: For `em`: its motion search and its reconstruction.
        device: Where to decode.
        batch: For `progressive`: how many GOPs are decoded together.
        salvage: Go on past damage, and list the lost frames in `ClipResult.lost`.
        on_frame: Called with each `DecodedFrame`, in the order of display.
        calibration: For `multiterminal`: a Middlebury or KITTI file, or an `mrf.Rig`, if the pair is not rectified.
        link: The token, the timeout and the certificate for an address.
        low_delay: For `pyramid`: predict only from earlier frames, and write each frame as soon as it is decoded.
        **more: Further options that the codec declares, such as `scale` and `rate` for `pyramid`: see `decode`.

    Returns:
        The frames and their cost.

    Raises:
        DmvcError: If the stream is damaged, a reference does not fit it, or an option does not apply to its codec.
        ShortfallError: If a budget holds too little parity.

    Example:
        >>> import dmvc_torch
        >>> result = dmvc_torch.decode_clip(dmvc_torch.encode_clip("clip.mp4", gop=2))
        >>> result.shape
        (2, 3, 32, 32)
    """
    more = decoder_options(options, more, prior=prior, batch=batch, salvage=salvage, calibration=calibration)
    files = CameraFiles.of(output, save_received, save_standalone)
    with Staging() as staging, open_source(stream, link) as source:
        return decode_into(staging, source, references, files, device, on_frame, more | {"low_delay": low_delay})


@ieee_float32()
def decode_into(
    staging: Staging,
    source: Source,
    references: object,
    files: CameraFiles,
    device: Device,
    on_frame: Callable[[DecodedFrame], None] | None,
    options: Mapping[str, Any],
) -> ClipResult:
    """Do as `decode_clip` does, and leave it to the caller to put the files in place."""
    given, target = as_clips(references), files.output
    folders = [target] if target is not None and not is_h264_output(target) and is_folder_output(target) else []
    outputs = [target, (files.received, STREAM), (files.standalone, STREAM)]
    require_writable(outputs, files_of(source.content, *given, *files_among(options)), folders)
    device = decoding_device(device, given)
    with ExitStack() as stack:
        reader = stack.enter_context(read_clip(source.content, CODECS, source.link))
        require_memory([reader.header.frame], device)
        codec = CODECS[reader.header.frame.codec.name]
        files.require_standalone(reader.header.frame, reader.header.receipt, options)
        if codec.float64_clips:
            require_float64(device, f"a clip's decoder in {codec}")
        inputs = ClipStreamInput(stack, staging, reader, given, *files[:3], device, on_frame)
        return source.with_traffic(codec.clip_coder.decode_clip(inputs, **accepted(codec, Use.DECODE_CLIP, options)))
