"""The containers' readers, with the package's table of codecs filled in."""

from functools import partial

from dmvc_torch.codecs.table import CODECS
from dmvc_torch.link import served
from dmvc_torch.streams import clip_container, container

unpack = partial(container.unpack, formats=CODECS)
read_stream = partial(container.read_stream, formats=CODECS)
read_clip = partial(clip_container.read_clip, formats=CODECS)
served_stream = partial(served.ServedStream, formats=CODECS)
