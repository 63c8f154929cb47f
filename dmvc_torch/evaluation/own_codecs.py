"""A caller's own pair of functions, measured as a codec is: by the bytes that decode again."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from dmvc_torch.codecs.inputs import as_picture
from dmvc_torch.errors import DmvcError

_FORM = "a codec is a name, or (encode, decode), or (encode, decode, settings), or such tuples by their names"


@dataclass(frozen=True)
class OwnCodec:
    encode: Callable[[Tensor, Any], bytes]
    decode: Callable[[bytes, list[Tensor], Any], Any]
    settings: Sequence[Any]

    def code(self, picture: Tensor, references: Sequence[Tensor], setting: Any) -> tuple[int, Tensor]:
        """Return the size of the received stream, and the picture from that stream alone. Pictures are uint8."""
        stream = self.encode(picture / 255, setting)
        if not isinstance(stream, bytes | bytearray):
            raise DmvcError(f"your encode returned a {type(stream).__name__}, not bytes")
        _, received = self._decoded(bytes(stream), references, setting)
        image, again = self._decoded(received, references, setting)
        if again != received:
            raise DmvcError("your decode returned other bytes for its own received stream, so those are not its rate")
        if isinstance(image, Tensor) and image.is_floating_point():
            image = image.detach().clamp(0, 1)
        image = as_picture(
            image[0] if getattr(image, "shape", ())[:-3] == (1,) else image, "your decoded picture"
        ).cpu()
        if image.shape != picture.shape:
            raise DmvcError(f"your decode returned a picture of {list(image.shape)}, not {list(picture.shape)}")
        return len(received), image

    def _decoded(self, stream: bytes, references: Sequence[Tensor], setting: Any) -> tuple[Any, bytes]:
        found = self.decode(stream, [each / 255 for each in references], setting)
        found = (found.image, found.received) if hasattr(found, "received") and hasattr(found, "image") else found
        if (
            not isinstance(found, tuple)
            or len(found) != 2
            or not isinstance(found[1], bytes | bytearray)
            or not found[1]
        ):
            raise DmvcError("your decode must return the picture and the bytes that it received")
        return found[0], bytes(found[1])


def own_codecs(codec: object, qualities: Sequence[int]) -> dict[str, OwnCodec]:
    found = {}
    for name, each in (codec if isinstance(codec, Mapping) else {"mine": codec}).items():
        if not isinstance(each, tuple | list) or len(each) not in (2, 3) or not all(map(callable, each[:2])):
            raise DmvcError(_FORM)
        if not (settings := list(each[2] if len(each) == 3 else qualities)):
            raise DmvcError(f"{name} has no settings to evaluate")
        found[str(name)] = OwnCodec(each[0], each[1], settings)
    return found
