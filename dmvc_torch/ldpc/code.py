"""Rate-adaptive LDPC-accumulate codes (Varodayan, Aaron and Girod 2005)."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from dmvc_torch.errors import DmvcError
from dmvc_torch.ldpc.construction import Groups, count_bits_by_degree, place_edges, transmission_order
from dmvc_torch.ldpc.engine import runs_compiled
from dmvc_torch.ldpc.generator import argsort, permutation
from dmvc_torch.ldpc.graph import Graph
from dmvc_torch.ldpc.hashed import HashedGraph, Profile
from dmvc_torch.ldpc.propagation import CheckUpdate, update_checks
from dmvc_torch.ldpc.schedules import SCHEDULES, Schedule, layer_shift, satisfied
from dmvc_torch.ldpc.sparse import SparseEncoder
from dmvc_torch.precision import any_float

DEFAULT_DEGREES: Mapping[int, float] = {2: 0.17, 3: 0.69, 8: 0.06, 18: 0.08}  # good at all rates
_FEW_WORDS, _MANY_EDGES = 8, 2**20  # the kernel holds 16 words, however few there are


@dataclass(frozen=True)
class Beliefs:
    """The state of belief propagation. Pass it as `resume` to go on, with new LLRs or more parity if you like."""

    llr: Tensor  # [..., n], log P(0)/P(1) after decoding
    satisfied: Tensor  # [...], whether the hard decisions have the syndrome; alone, that does not prove them right
    messages: Tensor  # [edges, words], from checks to bits


class LDPCA(nn.Module):
    """A rate-adaptive LDPC-accumulate code: every prefix of its parity is the syndrome of a sparse code.

    The same arguments give the same code on every machine and in every release.

    Args:
        length: The number of bits of a word, n.
        degrees: The share of bit nodes for each degree, such as {3: 1.0}.
        guard: The share of the checks, about 0.01, that give each bit of degree 2 a third edge. That removes codewords
            of low weight, and so allows more such bits.
        seed: It chooses the graph.

    Raises:
        DmvcError: If the length is below 1, or the shares do not sum to 1.

    Example:
        >>> import torch
        >>> from dmvc_torch import ldpc
        >>> code, bits = ldpc.LDPCA(96), (torch.arange(96) % 31 == 0).byte()
        >>> beliefs = code.decode(torch.full((96,), 3.0), code.encode(bits)[:60])
        >>> torch.equal(beliefs < 0, bits.bool())
        True
    """

    bit_order: Tensor  # [n], the position in the word of each bit of the graph
    word_order: Tensor  # its inverse
    full_rate_check: Tensor  # [edges]
    cuts: Tensor  # [n], see `transmission_order`

    def __init__(
        self, length: int, degrees: Mapping[int, float] = DEFAULT_DEGREES, *, guard: float = 0.0, seed: int = 0
    ) -> None:
        super().__init__()
        if length < 1:
            raise DmvcError(f"a code needs a length of 1 or more, not {length}")
        groups, checks = place_edges(length, count_bits_by_degree(length, degrees), guard, seed)
        self._set_graph(groups, permutation(length, seed), checks, transmission_order(length))

    def _set_graph(
        self, groups: Groups, bit_order: NDArray[np.integer], checks: NDArray[np.int32], cuts: NDArray[np.integer]
    ) -> None:
        self.length, self._groups, word_order = len(cuts), groups, np.empty(len(cuts), np.int32)
        word_order[bit_order] = np.arange(len(cuts), dtype=np.int32)
        tables = {"bit_order": bit_order, "word_order": word_order, "full_rate_check": checks, "cuts": cuts}
        for name, table in tables.items():
            self.register_buffer(name, torch.from_numpy(table.astype(np.int32, copy=False)), persistent=False)

    def extra_repr(self) -> str:
        return f"length={self.length}, (degree, bits)={self._groups}"

    def encode(self, bits: Tensor) -> Tensor:
        """Compute the accumulated syndrome of words [..., n], in transmission order: [..., n], of their dtype."""
        self._require_bits(bits)
        if bits.dim() == 1 and bits.device.type == "cpu":
            return torch.from_numpy(self._sparse.encode((bits != 0).numpy()[None])[0]).to(bits.dtype)
        graph = self._graph(self.length, bits.device)
        syndrome = graph.syndrome(self._to_graph(bits.to(torch.uint8)), self.length)
        sent = syndrome.cumsum(0, dtype=torch.uint8).index_select(0, self.cuts.to(bits.device)) & 1
        return _batch_first(sent, bits.shape[:-1]).to(bits.dtype)

    def syndrome(self, sent: Tensor) -> Tensor:
        """Undo the accumulation of a prefix [..., m]. The result, uint8 [..., m], is `parity_check(m) @ bits` mod 2."""
        self._require_rate(sent.shape[-1])
        in_place = sent.to(torch.uint8)[..., self.cuts[: sent.shape[-1]].to(sent.device).argsort()]
        return torch.cat([in_place[..., :1], in_place[..., 1:] ^ in_place[..., :-1]], dim=-1)

    def parity_check(self, m: int) -> Tensor:
        """The sparse [m, n] matrix of the code that the first m parity bits form."""
        self._require_rate(m)
        graph = self._graph(m, self.cuts.device)
        entries, edges = (graph.check * self.length + graph.to_edges(self.bit_order)).unique(return_counts=True)
        entries = entries[(edges % 2 == 1) & (m > 0)]
        indices = torch.stack([entries // self.length, entries % self.length])
        ones = torch.ones_like(entries, dtype=torch.float32)
        return torch.sparse_coo_tensor(indices, ones, (m, self.length), is_coalesced=True, check_invariants=False)

    @any_float
    def decode(
        self, llr: Tensor, sent: Tensor, iterations: int = 50, early_stop: bool = False, *, schedule: str = "flooding"
    ) -> Tensor:
        """Run belief propagation. The result is differentiable in the LLRs.

        On a CPU, float32 LLRs that need no gradient go through a compiled kernel, with the same result up to rounding.

        Args:
            llr: The side information, log P(0)/P(1), [..., n].
            sent: A prefix of the parity, [..., m].
            iterations: The most iterations.
            early_stop: Whether a word leaves the batch once it has the syndrome.
            schedule: "flooding" updates all checks at once. "layered" updates up to eight groups of them in turn, and
                needs about half the iterations.

        Returns:
            The posterior LLRs, [..., n].

        Raises:
            DmvcError: If a shape does not fit the code, the LLRs are no floats, or the schedule is unknown.
        """
        self._check(llr, sent, schedule)
        if (found := self._compiled(llr, sent, iterations, early_stop, schedule, None, False)) is None:
            found = self._in_tensors(llr, sent, iterations, early_stop, schedule, None, update_checks)
        return found.llr

    @any_float
    def propagate(
        self,
        llr: Tensor,
        sent: Tensor,
        iterations: int = 50,
        early_stop: bool = False,
        *,
        resume: Beliefs | None = None,
        check_update: CheckUpdate = update_checks,
        schedule: str = "flooding",
    ) -> Beliefs:
        """Do as `decode` does, and return `Beliefs`.

        resume: the result of an earlier call, whose messages this one starts from. check_update: another rule for
        the check nodes, with the signature of `propagation.update_checks`.
        """
        words = self._check(llr, sent, schedule).numel()
        if resume is not None and resume.messages.shape != (len(self.full_rate_check), words):
            raise DmvcError("resume holds the state of another code or batch")
        arguments = llr, sent, iterations, early_stop, schedule, None if resume is None else resume.messages
        found = self._compiled(*arguments, True) if check_update is update_checks else None
        return found or self._in_tensors(*arguments, check_update)

    def _check(self, llr: Tensor, sent: Tensor, schedule: str) -> torch.Size:
        """Refuse bad arguments, and return the shape of the batch."""
        self._require_length(llr, "llr")
        if not llr.is_floating_point():
            raise DmvcError(f"llr must be a floating-point tensor, not {llr.dtype}")
        if schedule not in SCHEDULES:
            raise DmvcError(f"the schedule is {' or '.join(SCHEDULES)}, not {schedule!r}")
        try:
            return torch.Size(np.broadcast_shapes(llr.shape[:-1], sent.shape[:-1]))
        except ValueError:
            raise DmvcError(f"llr {list(llr.shape)} and sent {list(sent.shape)} are different batches") from None

    def _in_tensors(
        self,
        llr: Tensor,
        sent: Tensor,
        iterations: int,
        early_stop: bool,
        schedule: str,
        messages: Tensor | None,
        check_update: CheckUpdate,
    ) -> Beliefs:
        batch, m = self._check(llr, sent, schedule), sent.shape[-1]
        syndrome = _batch_last(self.syndrome(sent.to(llr.device)).expand(*batch, m))
        prior = self._to_graph(llr.expand(*batch, self.length))
        graph = self._graph(m, llr.device)
        shape = (len(graph.check), batch.numel())
        to_bits = prior.new_zeros(shape) if messages is None else messages
        if m == 0 or batch.numel() == 0:
            return Beliefs(llr.expand(*batch, self.length), llr.new_ones(batch, dtype=torch.bool), to_bits)

        layer = self.full_rate_check.to(llr.device) >> layer_shift(self.length, m) if schedule == "layered" else None
        order = Schedule(graph, check_update, layer)
        run = order.iterate_until_satisfied if early_stop else order.iterate
        to_bits = run(prior, syndrome, to_bits[:, 0] if batch.numel() == 1 else to_bits, iterations)
        belief = prior + graph.sum_by_bit(to_bits)
        in_word_order = self._from_graph(belief)
        return Beliefs(
            _batch_first(in_word_order, batch), satisfied(graph, belief, syndrome).reshape(batch), to_bits.view(shape)
        )

    def _compiled(
        self,
        llr: Tensor,
        sent: Tensor,
        iterations: int,
        early_stop: bool,
        schedule: str,
        messages: Tensor | None,
        keeps_messages: bool,
    ) -> Beliefs | None:
        """Run the kernel, or return None for input that the tensor code serves."""
        batch, m = self._check(llr, sent, schedule), sent.shape[-1]
        floats = [llr] if messages is None else [llr, messages]
        words, is_float32 = batch.numel(), all(each.dtype == torch.float32 for each in floats)
        pays = m and words and (words >= _FEW_WORDS or len(self.full_rate_check) < _MANY_EDGES)
        if not (runs_compiled(*floats, sent) and pays and is_float32):
            return None
        rows, *given = (each.numpy(force=True) for each in (llr.expand(*batch, -1).reshape(words, -1), *floats[1:]))
        if np.isnan(rows).any() or not all(np.isfinite(each).all() for each in given):  # the kernel would not spread it
            return None
        from dmvc_torch.ldpc.compiled import batch as kernel

        self._require_rate(m)
        cuts = self.cuts[:m].numpy(force=True)
        in_place = sent.to(torch.uint8).numpy(force=True).take(cuts.argsort(), -1)  # torch's threads would linger
        syndrome = np.broadcast_to(np.diff(in_place, prepend=np.uint8(0)) & 1, (*batch, m)).reshape(words, m)
        shift = layer_shift(self.length, m) if schedule == "layered" else self.length.bit_length()
        graph = kernel.CheckRows.of(self._by_check, cuts, shift)
        found = kernel.propagate(graph, rows, syndrome, next(iter(given), None), iterations, early_stop, keeps_messages)
        beliefs, done, to_bits = map(torch.from_numpy, found)
        return Beliefs(beliefs.view(*batch, -1), done.view(batch), to_bits)

    @cached_property
    def _by_check(self) -> tuple[NDArray[np.int64], ...]:
        """The edges sorted by their full-rate checks: their numbers, their bits' places in the word, and the checks."""
        checks = self.full_rate_check.numpy(force=True)
        edges, bits = argsort(checks), Graph(self._groups, self.full_rate_check).to_edges(self.bit_order)
        return edges, bits.numpy(force=True).astype(np.int64)[edges], checks[edges]

    @cached_property
    def _sparse(self) -> SparseEncoder | HashedGraph:
        word_order, checks, cuts = (each.cpu().numpy() for each in (self.word_order, self.full_rate_check, self.cuts))
        return SparseEncoder(word_order, self._groups, checks, cuts)

    def _merged(self, m: int, device: torch.device) -> Tensor:
        """For each full-rate check, the check that it is part of between the cuts of the first m parity bits."""
        starts = torch.zeros(self.length + 1, dtype=torch.int64, device=device)
        return starts.index_fill_(0, self.cuts[:m].to(device, torch.int64) + 1, 1)[:-1].cumsum(0)

    def _graph(self, m: int, device: torch.device) -> Graph:
        checks = self.full_rate_check.to(device, torch.int64)
        return Graph(self._groups, checks if m == self.length else self._merged(m, device).index_select(0, checks))

    def _to_graph(self, values: Tensor) -> Tensor:
        """Words [..., n] as values on the graph's bits: [n, words], or [n] for a single word."""
        return _batch_last(values).index_select(0, self.bit_order.to(values.device))

    def _from_graph(self, values: Tensor) -> Tensor:
        """Values on the graph's bits, [n, ...], back in the order of the word."""
        return values.index_select(0, self.word_order.to(values.device))

    def _require_length(self, values: Tensor, name: str) -> None:
        if values.shape[-1:] != (self.length,):
            raise DmvcError(f"{name} must have the shape [..., {self.length}], not {list(values.shape)}")

    def _require_bits(self, bits: Tensor) -> None:
        """Values on another device are not looked at, since that would wait for it."""
        self._require_length(bits, "bits")
        if bits.device.type == "cpu" and len(others := bits[(bits != 0) & (bits != 1)]):
            raise DmvcError(f"bits are 0 or 1, not {others[0].item()}")

    def _require_rate(self, m: int) -> None:
        if not 0 <= m <= self.length:
            raise DmvcError(f"a code of length {self.length} has 0 to {self.length} parity bits, not {m}")


class HashedCode(LDPCA):
    """The tables of a `HashedGraph`, which a decoder needs."""

    def __init__(self, length: int, profile: Profile) -> None:
        nn.Module.__init__(self)
        self._sparse = graph = HashedGraph(length, profile)
        bits, checks = graph.edges(np.arange(length))
        groups = tuple((len(each), each.shape[1]) for each in checks if each.size)
        self._set_graph(groups, np.concatenate(bits), np.concatenate([each.ravel() for each in checks]), graph.cuts())


def _batch_last(values: Tensor) -> Tensor:
    """[..., n] to [n, words]; a single word becomes [n], for which indexing is much faster."""
    words = values.shape[:-1].numel()
    return values.reshape(-1) if words == 1 else values.reshape(words, values.shape[-1]).T.contiguous()


def _batch_first(values: Tensor, batch: torch.Size) -> Tensor:
    return values.movedim(0, -1).reshape(*batch, len(values)).contiguous()
