"""Clips in `pyramid`: a key frame is a picture, and every other frame has two frames among its references.

The decoders load on first use, so that a camera needs no torch.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
