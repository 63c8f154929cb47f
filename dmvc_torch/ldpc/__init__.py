"""Rate-adaptive Slepian-Wolf coding. LLRs are log P(0)/P(1) throughout."""

from dmvc_torch.ldpc.code import LDPCA, Beliefs
from dmvc_torch.ldpc.feedback import Camera, protect
from dmvc_torch.ldpc.rate_control import Word
from dmvc_torch.ldpc.requests import recover
from dmvc_torch.ldpc.symbols import bits_to_symbol, gray_bits, gray_levels, symbol_to_bits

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
