"""Clips in `pyramid`: a key frame is a picture, and every other frame has two frames among its references.

The decoders load on first use, so that a camera needs no torch.
"""

from dmvc_torch.lazy import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
