import zlib

import torch

from dmvc_torch.codecs.results import DecodeResult, PictureDecoder
from dmvc_torch.streams.container import pack


def prepare_picture(inputs, invert=False):
    def run(on_step):
        stream = inputs.stream
        levels = torch.tensor([*zlib.decompress(stream.section.coded)], dtype=torch.uint8).view(stream.header.shape)
        image = levels << 8 - stream.section.depth
        return DecodeResult(255 - image if invert else image, pack(stream), 0, torch.zeros(0), torch.zeros(0))

    return PictureDecoder(run)
