import zlib

from dmvc_torch.streams.stream import Stream
from toy import Pixels


def encode_picture(picture, depth=8):
    coded = zlib.compress((picture.pixels >> 8 - depth).numpy().tobytes())
    return Stream(picture.header, (), section=Pixels(depth, coded))
