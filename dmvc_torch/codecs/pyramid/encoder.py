"""The `pyramid` camera. It needs only numpy, and gives the same bytes on every machine."""

from dataclasses import replace

from dmvc_torch.codecs.camera_inputs import PictureInput
from dmvc_torch.codecs.pyramid.budget import cut_to_budget
from dmvc_torch.codecs.pyramid.camera_file import Quantised
from dmvc_torch.codecs.pyramid.camera_transform import fastest_routines, find_indices
from dmvc_torch.codecs.pyramid.fidelity import file_reaching
from dmvc_torch.codecs.pyramid.layout import Layout
from dmvc_torch.codecs.pyramid.plain import finest_for, plain_picture
from dmvc_torch.media.pixels import Pixels
from dmvc_torch.streams.stream import Stream

__all__ = ["cut_to_budget", "encode_picture", "synthesise_picture"]


def encode_picture(picture: PictureInput, psnr: float | None = None, adaptive: object = True) -> Stream:
    header, pixels = replace(picture.header, adaptive=bool(adaptive)), picture.array

    def quantised(quality: int) -> Quantised:
        return find_indices(pixels, Layout.of(replace(header, quality=quality)), fastest_routines())

    if psnr is None:
        return quantised(header.quality).file(header)
    return file_reaching(psnr, pixels, header, quantised, plain_picture, picture.name)[0]


def synthesise_picture(buffer: Stream, scale: int) -> Pixels:
    return plain_picture(Quantised.of(buffer, Layout.of(buffer.header), finest_for(scale)), scale)
