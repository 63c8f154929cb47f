from .decoder import decode_clip, decode_rig
from .encoder import encode_clip, synthesise_frames

__all__ = ["decode_clip", "decode_rig", "encode_clip", "synthesise_frames"]
