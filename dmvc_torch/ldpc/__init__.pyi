from .code import LDPCA, Beliefs
from .feedback import Camera, protect
from .rate_control import Word
from .requests import recover
from .symbols import bits_to_symbol, gray_bits, gray_levels, symbol_to_bits

__all__ = [
    "LDPCA",
    "Beliefs",
    "Camera",
    "Word",
    "bits_to_symbol",
    "gray_bits",
    "gray_levels",
    "protect",
    "recover",
    "symbol_to_bits",
]
