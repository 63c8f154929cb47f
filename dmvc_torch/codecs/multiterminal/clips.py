"""The codec's entry points. It has only clips."""

from dmvc_torch.codecs.multiterminal.decoder import decode_clip
from dmvc_torch.codecs.multiterminal.encoder import encode_clip

__all__ = ["decode_clip", "encode_clip"]
