"""The containers' readers, with the package's table of codecs filled in."""

from functools import partial

from dmvc_torch.codecs.pyramid.camera_file import Quantised
from dmvc_torch.codecs.pyramid.layout import Layout
from dmvc_torch.codecs.table import CODECS
from dmvc_torch.link import served
from dmvc_torch.streams import clip_container, container

unpack = partial(container.unpack, formats=CODECS)
read_clip = partial(clip_container.read_clip, formats=CODECS)
served_stream = partial(served.ServedStream, formats=CODECS)


def indices_of(buffer):
    """The indices of a picture's file in `pyramid`."""
    return Quantised.of(stream := unpack(buffer), Layout.of(stream.header))
