"""Side information: candidates, their posterior, soft blending and reconstruction.

`__init__.pyi` lists the public names, which are the papers' decoder as pure functions. The other modules are what the
codecs share. Released streams depend on their arithmetic, so add new functions in place of tuning them.
"""

from dmvc_torch.lazy import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
