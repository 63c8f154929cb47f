"""Rate-adaptive Slepian-Wolf coding. LLRs are log P(0)/P(1) throughout.

`__init__.pyi` lists the public names. They load on first use, so that a camera can use `rateless.code` without torch.
"""

from dmvc_torch.lazy import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
