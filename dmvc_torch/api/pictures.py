"""`decode` for single pictures."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from dmvc_torch.api.memory import require_memory
from dmvc_torch.api.sources import StreamSource, open_source
from dmvc_torch.codecs import inputs
from dmvc_torch.codecs.inputs import DictionarySource, Picture, PoseSource, Prior, as_list
from dmvc_torch.codecs.options import DecodeOptions, Use, decoder_options
from dmvc_torch.codecs.results import DecodeResult, PictureDecoder, Step
from dmvc_torch.codecs.table import CODECS, accepted
from dmvc_torch.devices import Device, decoding_device
from dmvc_torch.link.options import LinkOptions
from dmvc_torch.precision import ieee_float32
from dmvc_torch.streams.stream import Stream


@ieee_float32()
def decode(
    stream: StreamSource,
    references: Sequence[Picture] | Picture = (),
    *,
    prior: Prior | None = None,
    pose: PoseSource | Sequence[PoseSource] | None = None,
    dictionary: DictionarySource | None = None,
    options: DecodeOptions | None = None,
    device: Device = None,
    on_step: Callable[[Step], None] | None = None,
    salvage: bool = False,
    scale: int | None = None,
    max_bytes: int | None = None,
    rate: bool = True,
    link: LinkOptions | None = None,
    **more: Any,
) -> DecodeResult:
    """Decode one view, asking its buffer for as little parity as the references allow.

    Args:
        stream: A buffer or a received stream: bytes, a path, or a ws:// or wss:// address.
        references: Other views of the scene, in any form that `encode` takes.
        prior: For `pyramid` and `progressive`: a module, a checkpoint or a name, in place of the shipped one.
        pose: For panoramas, in `geometric` and `pyramid`: the coded camera in the frame of each reference.
        dictionary: For `geometric`: the encoder's dictionary, unless that is a shipped one.
        options: For `em`: its search and its reconstruction.
        device: Where to decode. The default is the device of the references, or the CPU.
        on_step: Called with a `Step` after each word.
        salvage: Guess the parts that do not decode or are lost, and list them in `DecodeResult.unverified`.
        scale: For `pyramid`: 2, 4, 8 or 16, to ask only for the levels of a picture so many times smaller.
        max_bytes: For `pyramid`: stop asking before the received stream is larger, and predict the rest.
        rate: For `pyramid`: False just reads a camera's file. That is faster, gives the same picture, and leaves
            that file as what was received.
        link: The token, the timeout and the certificate for an address.
        **more: Further options that the codec declares, such as `calibration` for `pyramid`: a file or a folder.

    Returns:
        The picture, with the received stream, whose size is the rate.

    Raises:
        DmvcError: If the stream is damaged, a reference does not fit it, or an option does not apply to its codec.
        ShortfallError: If a budget in `pyramid` holds too little parity.

    Example:
        >>> import dmvc_torch
        >>> buffer = dmvc_torch.encode("right.png")
        >>> result = dmvc_torch.decode(buffer, ["left.png"])
        >>> dmvc_torch.decode(result.received, ["left.png"]).requests
        0
    """
    more = decoder_options(options, more, prior=prior, pose=pose, dictionary=dictionary, salvage=salvage)
    more |= {"scale": scale, "max_bytes": max_bytes, "rate": rate}
    with open_source(stream, link) as source:
        return source.with_traffic(prepare(source.picture(salvage), references, device, more).decode(on_step))


def prepare(stream: Stream, references: object, device: Device, options: Mapping[str, Any]) -> PictureDecoder:
    """Have the stream's codec check its inputs. An empty list of poses counts as none."""
    codec, given = CODECS[stream.header.codec.name], as_list(references)
    if isinstance(pose := options.get("pose"), list | tuple) and not pose:
        options = {**options, "pose": None}
    options = accepted(codec, Use.DECODE, options)
    require_memory([stream.header], place := decoding_device(device, given))
    decoder = codec.decoder.prepare_picture(inputs.StreamInput(stream, given, place), **options)
    return replace(decoder, tags=stream.header.tags)
