"""Distributed multiview coding in PyTorch.

`__init__.pyi` lists the public names. They load on first use, so that importing the package needs no torch.
"""

from dmvc_torch.lazy import attach

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = attach(__name__, __file__)
