"""`decode_symbols`: a caller's own model in place of a codec's, and the rate to train it for."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical

from dmvc_torch.api.sources import Source, StreamSource, open_source, require_address
from dmvc_torch.codecs.results import OnStep, Step, SymbolsResult
from dmvc_torch.devices import Device, decoding_device
from dmvc_torch.errors import DmvcError, with_name
from dmvc_torch.exchange.distributions import CdfModel, TableModel, bits_between, checked, device_of
from dmvc_torch.exchange.side_information import LEAST_PROBABILITY
from dmvc_torch.exchange.stages import Batch, Reception, Report, decode_stage
from dmvc_torch.ldpc.rate_control import UndecodableError
from dmvc_torch.link.options import LinkOptions
from dmvc_torch.media.files import is_url
from dmvc_torch.precision import ieee_float32
from dmvc_torch.streams.symbol_container import pack_symbols

SymbolsModel = Any  # a distribution, a list with one for each stage, or a function from the stages so far to the next
_Jobs = list[Batch]


def decode_symbols(
    stream: StreamSource,
    model: SymbolsModel,
    *,
    device: Device = None,
    on_step: OnStep | None = None,
    link: LinkOptions | None = None,
) -> SymbolsResult:
    """Decode the symbols of `encode_symbols`, asking for as little parity as your model allows.

    Args:
        stream: A buffer, a received stream or a budgeted one: bytes, a path, or a ws:// or wss:// address.
        model: A torch `Distribution` of the symbols' shape with a `cdf`, where symbol k has cdf(k + 0.5) -
            cdf(k - 0.5); or a `Categorical`. For stages, a function from the list of those decoded so far to the next
            one's distribution, or a list of distributions.
        device: Where the decoded stages lie. The default is the device of each one's distribution.
        on_step: Called with a `Step` after each stage, or each 2**20 symbols of it.
        link: The token, the timeout and the certificate for an address.

    Returns:
        The symbols, with the received stream, whose size is the rate.

    Raises:
        DmvcError: If the stream is damaged, the model has another shape or a NaN, or a stream that is no buffer holds
            too little parity for it.

    Example:
        >>> import torch, dmvc_torch
        >>> other = 5 * torch.randn(8, 16, 16)
        >>> symbols = (other + 0.4 * torch.randn(8, 16, 16)).round().int()
        >>> buffer = dmvc_torch.encode_symbols(symbols)
        >>> found = dmvc_torch.decode_symbols(buffer, torch.distributions.Normal(other, 0.4))
        >>> torch.equal(found.symbols, symbols), len(found.received) < symbols.numel() / 4
        (True, True)
    """

    def report(stage: int, done: int, bits: int, ideal_bits: float) -> None:
        assert on_step is not None
        stages = reception.stream.stages
        total = sum(len(each.runs) for each in stages)
        on_step(Step(done, total, f"stage {stage + 1} of {len(stages)}", bits, ideal_bits, []))

    with open_source(stream, link) as source:
        reception = Reception.of(source.symbols(), source.link)
        _receive([reception], lambda _: _jobs([reception], model, device, False), on_step and report)
        if isinstance(outcome := _outcome(reception, source), DmvcError):
            raise outcome
        return outcome


def decode_symbols_batch(
    streams: Iterable[StreamSource], model: SymbolsModel, *, device: Device = None, link: LinkOptions | None = None
) -> list[SymbolsResult | DmvcError]:
    """Decode many streams of symbols. Their words share the decoder's work, and each is received by itself.

    Args:
        streams: What `decode_symbols` takes, for each item.
        model: One model for the whole batch, whose distributions and stages are [B, ...], so that your network runs
            once for each stage. Or a list with a model for each stream, whose shapes may then differ.
        device: As for `decode_symbols`.
        link: As for `decode_symbols`.

    Returns:
        For each stream its `SymbolsResult` or, if it failed, a `DmvcError` that names it.

    Raises:
        DmvcError: For what concerns all streams: a list of another length, or a bad model for the whole batch.

    Example:
        >>> import torch, dmvc_torch
        >>> scales = 3 * torch.rand(4, 8, 16) + 0.1
        >>> symbols = (scales * torch.randn(4, 8, 16)).round().int()
        >>> buffers = dmvc_torch.encode_symbols_batch(symbols)
        >>> found = dmvc_torch.decode_symbols_batch(buffers, torch.distributions.Normal(0, scales))
        >>> torch.equal(torch.stack([each.symbols for each in found]), symbols)
        True
    """
    if isinstance(streams, str | bytes | bytearray | memoryview) or not isinstance(streams, Iterable):
        raise DmvcError("decode_symbols_batch takes a list of streams; for one, use decode_symbols")
    given, separate = list(streams), isinstance(model, list | tuple)
    if separate and len(model) != len(given):
        raise DmvcError(f"there are {len(given)} stream(s), and {len(model)} model(s)")
    require_address(given, link)
    outcomes, sources, receptions = dict[int, Any](), {}, list[Reception | None]([None] * len(given))

    def each_by_itself(due: Sequence[Reception]) -> _Jobs:
        jobs: _Jobs = []
        for reception, own in zip(receptions, model, strict=True):
            if reception is not None and reception in due:
                try:
                    jobs += _jobs([reception], own, device, False)
                except DmvcError as error:
                    reception.fault = error
        return jobs

    def together(due: Sequence[Reception]) -> _Jobs:
        (batch,) = _jobs(receptions, model, device, True, due[0])
        return [replace(batch, receptions=[each if each in due else None for each in receptions])]

    with ExitStack() as stack:
        for place, stream in enumerate(given):
            try:
                sources[place] = source = stack.enter_context(open_source(stream, link if is_url(stream) else None))
                receptions[place] = Reception.of(source.symbols(), source.link)
            except DmvcError as error:
                outcomes[place] = error
        opened = {place: each for place, each in enumerate(receptions) if each is not None}
        if not separate and len({each.stream.stages for each in opened.values()}) > 1:
            raise DmvcError("the streams differ in their shapes or types, so each needs its own model: pass a list")
        _receive([*opened.values()], each_by_itself if separate else together, None)
        outcomes |= {place: _outcome(each, sources[place]) for place, each in opened.items()}
    return [
        with_name(f"stream {place}", outcomes[place]) if isinstance(outcomes[place], DmvcError) else outcomes[place]
        for place in range(len(given))
    ]


def symbol_bits(values: Tensor, model: SymbolsModel) -> Tensor:
    """Estimate each symbol's bits under a model, differentiably. `decode_symbols` needs their sum, and its overhead.

    Args:
        values: Symbols; or for training floats in their place, such as latents with uniform noise.
        model: One distribution, as `decode_symbols` takes it. For a `Categorical`, the values are whole numbers.

    Returns:
        The bits, of the values' shape, and at most 23.3 each. Gradients reach the model, and values that are floats.

    Raises:
        DmvcError: If the model has another shape, a NaN, or no cdf.

    Example:
        >>> import torch, dmvc_torch
        >>> latents = torch.randn(8, 16, requires_grad=True)
        >>> noisy = latents + torch.rand(8, 16) - 0.5
        >>> dmvc_torch.symbol_bits(noisy, torch.distributions.Normal(0.0, 1.0)).sum().backward()
        >>> latents.grad.shape
        torch.Size([8, 16])
    """
    if not isinstance(values, Tensor) or not values.numel():
        raise DmvcError(
            f"the values must be a tensor that is not empty, not {getattr(values, 'shape', type(values).__name__)}"
        )
    if values.isnan().any():
        raise DmvcError("the values have a NaN")
    if not isinstance(model := checked(model, values.shape), Categorical):
        values = values.to(torch.promote_types(values.dtype, torch.float32))
        return bits_between(model, values - 0.5, values + 0.5)
    classes, logits = values.detach().float().round().long(), model.logits.expand(*values.shape, -1)
    known = classes.clamp(0, logits.shape[-1] - 1)
    bits, most = logits.gather(-1, known[..., None])[..., 0] / -math.log(2), -math.log2(LEAST_PROBABILITY)
    bits = bits.nan_to_num(posinf=most)
    return torch.where(classes == known, bits - (bits - most).relu().detach(), most)


@torch.no_grad()
def _receive(
    receptions: Sequence[Reception], jobs_for: Callable[[Sequence[Reception]], _Jobs], report: Report | None
) -> None:
    """Decode all stages. Streams whose symbols then do not have their checksum get a second pass."""
    for second in (False, True):
        while due := [each for each in receptions if each.fault is None and len(each.stages) < len(each.stream.stages)]:
            if jobs := jobs_for(due):  # a caller's own code runs under the caller's precision
                with ieee_float32():
                    decode_stage(jobs, report)
        for each in receptions:
            if not second and each.fault is None and not each.verified:
                each.again()


def _jobs(
    receptions: Sequence[Reception | None],
    model: SymbolsModel,
    device: Device,
    batched: bool,
    leader: Reception | None = None,
) -> _Jobs:
    """Ask a model for the next stage. In a batch, zeros stand for what a stream lacks."""
    leader = leader or receptions[0]
    assert leader is not None
    number, stages = len(leader.stages), leader.stream.stages
    so_far = [
        torch.stack([each.stages[n] if each and n < len(each.stages) else torch.zeros_like(own) for each in receptions])
        if batched
        else own.clone()
        for n, own in enumerate(leader.stages)
    ]
    if isinstance(model, list | tuple) or not callable(model) or hasattr(model, "cdf"):
        listed = model if isinstance(model, list | tuple) else [model]
        if len(listed) != len(stages):
            raise DmvcError(
                f"the stream has {len(stages)} stage(s), and the model {len(listed)}; pass one for each, or a function"
            )
        found = listed[number]
    else:
        found = model(so_far)
    shape = (len(receptions),) * batched + stages[number].shape
    try:
        found = checked(found, shape)
    except DmvcError as error:
        raise DmvcError(f"stage {number + 1}: {error}" if leader.stream.listed else str(error)) from None
    place = decoding_device(device_of(found) if device is None else device, [])
    whole = TableModel.of(found, shape, place) if isinstance(found, Categorical) else CdfModel.of(found, shape, place)
    return [Batch(receptions, whole, place)]


def _outcome(reception: Reception, source: Source) -> SymbolsResult | DmvcError:
    stream, fault = reception.stream, reception.fault
    if fault is not None and not isinstance(fault, UndecodableError):
        return fault
    if not reception.verified:
        cause = fault or "its symbols do not have their checksum"
        if stream.form == "budgeted":
            return DmvcError(f"the budget holds too little parity for this model: {cause}; a larger margin sends more")
        return DmvcError(
            f"the stream is damaged{', or was received with another model' * (stream.form == 'received')}: {cause}"
        )
    symbols, requests = (
        reception.stages if stream.listed else reception.stages[0],
        getattr(reception.source, "round_trips", 0),
    )
    return source.with_traffic(
        SymbolsResult(symbols, pack_symbols(reception.received()), reception.ideal_bits, requests)
    )
