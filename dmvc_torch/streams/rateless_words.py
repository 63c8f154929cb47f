"""The syntax of rateless words. Most fields are differences from the word before. docs/format.md specifies it."""

from collections.abc import Sequence
from dataclasses import replace

from dmvc_torch.errors import damaged
from dmvc_torch.ldpc.rateless.code import CODES, LOADS, MOST_STEPS, checks_at, design_for, guards_at, step_for
from dmvc_torch.streams.bits import BitReader, BitWriter
from dmvc_torch.streams.stream import EMPTY_WORD, FULL_CRC_BITS, StoredWord

_FIRST_PLANES, _FIRST_STEP, _FIRST_LOAD = 4, 0, 8


def write_words(out: BitWriter, words: Sequence[StoredWord], crc_bits: int | None) -> None:
    """crc_bits: None for a camera's file or its outline."""
    planes, step, load = _FIRST_PLANES, _FIRST_STEP, _FIRST_LOAD
    for word in words:
        out.signed(word.planes - planes)
        if not (planes := word.planes):
            continue
        if crc_bits is None:
            out.block(word.packed, 6)
            if not word.packed:
                out.unsigned(word.crc, FULL_CRC_BITS)
            continue
        out.unsigned(len(word.plain) > 0, 1)
        if len(word.plain):
            out.golomb(len(word.plain), 8)
            out.bits(word.plain)
            out.unsigned(len(word.parity) > 0, 1)
            if not len(word.parity):
                continue
        out.unsigned(word.crc % 2**crc_bits, crc_bits)
        out.signed((own := step_for(len(word.parity), checks_at)) - step, _order_after(step))
        if step := own:
            out.signed(word.family // LOADS - design_for(len(word.parity)))
            out.signed(word.family % LOADS - load, 2)
            out.signed(step_for(len(word.guards), guards_at) - _usual_guards(step), 1)
            out.bits(word.parity)
            out.bits(word.guards)
            load = word.family % LOADS


def read_words(reader: BitReader, count: int, crc_bits: int | None, most_planes: int) -> tuple[StoredWord, ...]:
    planes, step, load, words = _FIRST_PLANES, _FIRST_STEP, _FIRST_LOAD, []
    for _ in range(count):
        if not 0 <= (planes := planes + reader.signed()) <= most_planes:
            raise damaged(f"a word has {planes} bit planes")
        word = replace(EMPTY_WORD, planes=planes)
        if planes and crc_bits is None:
            packed = reader.block(6)
            word = replace(word, packed=packed, crc=0 if packed else reader.unsigned(FULL_CRC_BITS))
        elif planes and crc_bits is not None:
            word = replace(word, plain=reader.bits(reader.golomb(8))) if reader.unsigned(1) else word
            if not len(word.plain) or reader.unsigned(1):
                word = replace(word, crc=reader.unsigned(crc_bits))
                if step := _within(step + reader.signed(_order_after(step)), MOST_STEPS[checks_at]):
                    design = _within(design_for(checks_at(step)) + reader.signed(), CODES // LOADS)
                    load = _within(load + reader.signed(2), LOADS)
                    guards = guards_at(_within(_usual_guards(step) + reader.signed(1), MOST_STEPS[guards_at]))
                    parity = reader.bits(checks_at(step))
                    word = replace(word, family=design * LOADS + load, parity=parity, guards=reader.bits(guards))
        words.append(word)
    return tuple(words)


def _order_after(step: int) -> int:
    return max(step.bit_length() - 2, 5) if step else 6


def _usual_guards(step: int) -> int:
    return max(0, 2 * step.bit_length() - 13)


def _within(value: int, count: int) -> int:
    if not 0 <= value < count:
        raise damaged("a word's code or its parity's length is out of range")
    return value
