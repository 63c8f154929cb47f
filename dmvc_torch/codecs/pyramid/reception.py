"""A stream on its way through the loop: what is asked of it, its check, and what was received."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from dmvc_torch.codecs.options import as_count, as_scale
from dmvc_torch.codecs.pyramid.camera_file import Quantised, require_levels
from dmvc_torch.codecs.pyramid.generations import OF_THE_CAMERA, Configuration
from dmvc_torch.codecs.pyramid.layout import Layout
from dmvc_torch.codecs.pyramid.limit import LimitedCamera
from dmvc_torch.codecs.pyramid.loop import Decoding
from dmvc_torch.codecs.pyramid.mounts import MOST_MOUNTS, compared_levels
from dmvc_torch.codecs.pyramid.plain import finest_for
from dmvc_torch.codecs.pyramid.views import Views
from dmvc_torch.codecs.pyramid.words import StreamBatch
from dmvc_torch.errors import DmvcError, ShortfallError, damaged, refuse
from dmvc_torch.exchange.channel import (
    Transmission,
    exchange,
    method_for,
    require_families,
    source_for,
    transmission_of,
)
from dmvc_torch.exchange.runs import fits
from dmvc_torch.ldpc.feedback import ParitySource
from dmvc_torch.ldpc.rate_control import UndecodableError
from dmvc_torch.ldpc.rateless.decoder import runs_by_itself
from dmvc_torch.sideinfo.exact import root
from dmvc_torch.streams.answers import Answers
from dmvc_torch.streams.packing import holds
from dmvc_torch.streams.remote import RemoteRecord
from dmvc_torch.streams.replies import Gap, gap_in, pack_gaps
from dmvc_torch.streams.stream import EMPTY_WORD, FULL_CRC_BITS, WORD_CRC_BITS, Header, Receipt, Stream
from dmvc_torch.transform.secondary import MODES

# More bits of a paired word's CRC over a link, where wrong flags would ask for values that do not exist.
_LINK_CRC_BITS = 8


@dataclass(frozen=True)
class Extent:
    """How much of a stream a caller wants."""

    scale: int = 1  # of the result
    finest: int = 1  # the last level to decode
    most_bytes: int | None = None
    rate: bool = True  # whether a camera's file is asked for parity, or just read

    @classmethod
    def of(
        cls,
        form: str,
        receipt: Receipt | None,
        scale: object = None,
        max_bytes: object = None,
        rate: object = True,
        alone: bool = True,
    ) -> Self:
        """alone: whether no other picture is predicted from this one. Else its parity is for the levels that it had."""
        wanted = as_scale(scale, own := receipt.scale if receipt else 1)
        finest = finest_for(wanted if alone or form == "buffer" else own)
        if max_bytes is None:
            return cls(wanted, finest, None, bool(rate))
        if form != "buffer":
            refuse(f"a {form} stream, of which nothing is asked", max_bytes=max_bytes)
        return cls(wanted, finest, as_count(max_bytes, "the number of bytes", 2**40))

    def receipt(self, model: str, rateless: bool, link: bool, paired_crc_bits: int) -> Receipt:
        """Say how a decoder runs, and how much of each word's CRC it takes."""
        if not rateless:
            if link:
                refuse("a camera of an earlier release", scale=self.scale > 1, max_bytes=self.most_bytes)
            return Receipt(model, paired_crc_bits + _LINK_CRC_BITS * link, (), method=method_for(link))
        crc_bits = WORD_CRC_BITS if self.most_bytes is None else FULL_CRC_BITS
        method = method_for(link) if self.rate or link else None
        return Receipt(model, crc_bits, (), method=method, scale=self.scale)


def opened(
    stream: Stream, key: bool | None, configuration: Configuration, model: str, rate: bool
) -> tuple[Stream, Layout]:
    """Check a stream. For a rate, a camera's file becomes an outline that answers requests, in the prior's stages.

    key: see `Layout.of_record`.
    """
    own, wanted = (Layout.of_record(stream.header, key, each.stages) for each in (OF_THE_CAMERA, configuration))
    if not stream.holds_indices:
        _require_valid(stream, model, wanted if stream.form == "received" else own)
        if stream.form != "received" and own != wanted:
            raise DmvcError("the prior has other stages than the camera, so it needs the camera's whole file")
        return stream, wanted
    if not rate or None in stream.levels:
        require_levels(stream, own)
        return stream if stream.levels else Quantised.of(stream, own).file(stream.header), own
    indices = Quantised.of(stream, own).in_layout(wanted)
    answers = Answers.of(indices.words)
    header = replace(stream.header, index_check=indices.check, rateless=True)
    _require_valid(
        outline := Stream(header, answers.outline(), remote=RemoteRecord(answers, local=True)), model, wanted
    )
    return outline, wanted


def _require_valid(stream: Stream, model: str, layout: Layout) -> None:
    """Check all that the header tells of the words. The length of values after flags shows only when those decode."""
    receipt, rateless = stream.receipt, stream.header.rateless
    if receipt is not None and (receipt.model != model or receipt.prior is None or len(receipt.settings) > 1):
        raise damaged(f"{receipt.model} with its settings is no decoder model of the pyramid codec")
    count = layout.word_count(rateless, finest_for(receipt.scale) if receipt else 1)
    count *= bool(stream.words) or not stream.levels or None in stream.levels  # whole levels need no words
    if len(stream.words) not in range(2 if receipt and receipt.limited else count, count + 1):
        raise damaged(f"it has {len(stream.words)} words where its picture has {count}")
    require_levels(stream, layout)
    if stream.levels and stream.levels[0] is None:
        raise damaged("it lacks its lowest band")
    if not rateless:
        require_families(stream)
    symbols, planes = [layout.lowest], [layout.most_planes(layout.levels)]
    for stage in layout.stages:
        for count in (run.stop - run.start for run in (stage.words if rateless else stage.runs)):
            symbols += [count] if rateless else [count, 0 if stream.words[len(symbols)].planes else count]
            planes += [1] * (not rateless) + [layout.most_planes(stage.level) if stage.quarters else MODES.bit_length()]
    for number, (word, count, most) in enumerate(zip(stream.words, symbols, planes, strict=False)):
        if word.planes > most or (count and not (holds(word, count) if rateless else fits(word, count))):
            raise damaged(f"word {number} does not have the length of its indices")


def receive(
    job: StreamBatch, views: Callable[[], Views], receipt: Receipt, most_bytes: int | None = None
) -> Transmission[Decoding]:
    """Decode a single stream, if need be a second time with whole CRCs.

    A fault is raised, unless it is salvaged, or is a gap that a reply can fill.
    """

    def decode(source: ParitySource) -> Decoding | None:
        found = Decoding(job, [source]).run(views())
        for fault in found.faults[0].values():
            if isinstance(fault, UndecodableError) and source.live and source.crc_bits < FULL_CRC_BITS:
                return None  # wrong flags may have passed their short CRC
            if not (isinstance(fault, UndecodableError) and (job.salvage or gap_of(job.streams[0], found))):
                raise fault
        return found if found.faults[0] or found.is_verified() else None

    if may_be_blind(job):
        source = source_for(job.streams, receipt.crc_bits)
        if (found := Decoding(replace(job, blind=True), [source]).run(views())).is_verified():
            return transmission_of(found, job.streams, source, receipt)
    try:
        longest = replace(receipt, mounts=(MOST_MOUNTS,) * len(receipt.fingerprints) * len(compared_levels(job.layout)))
        limited = LimitedCamera(job.streams[0], longest, most_bytes) if most_bytes and job.streams[0].words else None
        return exchange(job.streams, receipt, decode, limited)
    except DmvcError:
        if job.root is root:
            raise
    return receive(replace(job, exact=True), views, receipt)


def may_be_blind(job: StreamBatch) -> bool:
    """Tell whether streams can be replayed without waiting for their device before the end."""
    whole = all(each.form == "received" and each.receipt and not each.receipt.limited for each in job.streams)
    return whole and job.rateless and job.on_step is None and runs_by_itself(job.device)


def received_stream(asked: Stream, done: Transmission[Decoding], place: int = 0) -> Stream:
    """Leave out the words that were not asked for, and note what the next picture's budget needs."""
    (stream,), end, indices = done.received, done.decoded.words.end, done.decoded.indices[place]
    if asked.form != "buffer" or stream.receipt is None or not stream.header.rateless:
        return stream
    words = stream.words[: indices.layout.word_count(True, indices.finest)]
    if end is not None:
        words = (*words[:end], words[end] if len(words[end].parity) or len(words[end].plain) else EMPTY_WORD)
    receipt, header = (
        replace(stream.receipt, limited=end is not None, mounts=done.decoded.mounts[place].mounts),
        stream.header,
    )
    if receipt.scale > 1:
        header = replace(header, index_check=indices.check_of_words, sketch=None)
    return replace(stream, header=header, words=words, receipt=receipt, nonzeros=indices.nonzeros)


def gap_of(stream: Stream, found: Decoding, record: int = 0) -> Gap | None:
    """Name what a reply must hold for a budgeted stream, after the levels that were verified."""
    return gap_in(stream, found.sound[0], record) if stream.budgeted and found.faults[0] else None


def shortfall(cause: object, gaps: list[Gap]) -> ShortfallError:
    return ShortfallError(
        f"the budget holds too little parity for these references: {cause}", pack_gaps("request", gaps)
    )


def camera_file(header: Header, key: bool | None, indices: Quantised) -> Stream:
    """Code verified indices as their camera does."""
    return indices.in_layout(Layout.of_record(header, key)).file(header)
