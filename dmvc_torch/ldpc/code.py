"""Rate-adaptive LDPC-accumulate codes (Varodayan, Aaron and Girod 2005)."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from dmvc_torch.errors import DmvcError
from dmvc_torch.ldpc.construction import count_bits_by_degree, place_edges, transmission_order
from dmvc_torch.ldpc.generator import permutation
from dmvc_torch.ldpc.graph import Graph
from dmvc_torch.ldpc.propagation import CheckUpdate, update_bits, update_checks
from dmvc_torch.ldpc.sparse import SparseEncoder
from dmvc_torch.precision import any_float

DEFAULT_DEGREES: Mapping[int, float] = {2: 0.17, 3: 0.69, 8: 0.06, 18: 0.08}  # good at all rates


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
        self.length = length
        self._groups, checks = place_edges(length, count_bits_by_degree(length, degrees), guard, seed)
        bit_order, word_order = permutation(length, seed).astype(np.int32), np.empty(length, np.int32)
        word_order[bit_order] = np.arange(length, dtype=np.int32)
        tables = {
            "bit_order": bit_order,
            "word_order": word_order,
            "full_rate_check": checks.astype(np.int32),
            "cuts": transmission_order(length).astype(np.int32),
        }
        for name, table in tables.items():
            self.register_buffer(name, torch.from_numpy(table), persistent=False)

    def extra_repr(self) -> str:
        return f"length={self.length}, (degree, bits)={self._groups}"

    def encode(self, bits: Tensor) -> Tensor:
        """Compute the accumulated syndrome of words [..., n], in transmission order: [..., n], of their dtype."""
        self._require_length(bits, "bits")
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

    def decode(self, llr: Tensor, sent: Tensor, iterations: int = 50, early_stop: bool = False) -> Tensor:
        """Run belief propagation. The result is differentiable in the LLRs.

        Args:
            llr: The side information, log P(0)/P(1), [..., n].
            sent: A prefix of the parity, [..., m].
            iterations: The most iterations.
            early_stop: Whether a word leaves the batch once it has the syndrome.

        Returns:
            The posterior LLRs, [..., n].

        Raises:
            DmvcError: If a shape does not fit the code, or the LLRs are not floating-point numbers.
        """
        return self.propagate(llr, sent, iterations, early_stop).llr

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
    ) -> Beliefs:
        """Do as `decode` does, and return `Beliefs`.

        resume: the result of an earlier call, whose messages this one starts from. check_update: another rule for
        the check nodes, with the signature of `propagation.update_checks`.
        """
        self._require_length(llr, "llr")
        if not llr.is_floating_point():
            raise DmvcError(f"llr must be a floating-point tensor, not {llr.dtype}")
        try:
            batch = torch.Size(np.broadcast_shapes(llr.shape[:-1], sent.shape[:-1]))
        except ValueError:
            raise DmvcError(f"llr {list(llr.shape)} and sent {list(sent.shape)} are different batches") from None
        m = sent.shape[-1]
        syndrome = _batch_last(self.syndrome(sent.to(llr.device)).expand(*batch, m))
        prior = self._to_graph(llr.expand(*batch, self.length))
        graph = self._graph(m, llr.device)
        shape = (len(graph.check), batch.numel())
        if resume is not None and resume.messages.shape != shape:
            raise DmvcError("resume holds the state of another code or batch")
        to_bits = prior.new_zeros(shape) if resume is None else resume.messages
        if m == 0 or batch.numel() == 0:
            return Beliefs(llr.expand(*batch, self.length), llr.new_ones(batch, dtype=torch.bool), to_bits)

        run = _iterate_until_satisfied if early_stop else _iterate
        if batch.numel() == 1:
            to_bits = to_bits[:, 0]
        to_bits = run(graph, prior, syndrome, to_bits, iterations, check_update)
        belief = prior + graph.sum_by_bit(to_bits)
        in_word_order = self._from_graph(belief)
        return Beliefs(
            _batch_first(in_word_order, batch), _satisfied(graph, belief, syndrome).reshape(batch), to_bits.view(shape)
        )

    @cached_property
    def _sparse(self) -> SparseEncoder:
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

    def _require_rate(self, m: int) -> None:
        if not 0 <= m <= self.length:
            raise DmvcError(f"a code of length {self.length} has 0 to {self.length} parity bits, not {m}")


def _iterate(
    graph: Graph, llr: Tensor, syndrome: Tensor, to_bits: Tensor, iterations: int, check_update: CheckUpdate
) -> Tensor:
    parity = 1 - 2 * syndrome.to(llr.dtype)
    for _ in range(iterations):
        to_bits = check_update(graph, update_bits(graph, llr + graph.sum_by_bit(to_bits), to_bits), parity)
    return to_bits


def _iterate_until_satisfied(
    graph: Graph, llr: Tensor, syndrome: Tensor, to_bits: Tensor, iterations: int, check_update: CheckUpdate
) -> Tensor:
    shape = to_bits.shape
    llr, syndrome, to_bits = (values.view(len(values), -1) for values in (llr, syndrome, to_bits))
    words = torch.arange(llr.shape[1], device=llr.device)
    finished_words, finished = [], []
    for _ in range(iterations):
        done = _satisfied(graph, llr + graph.sum_by_bit(to_bits), syndrome)
        if done.all():
            break
        if done.any():
            finished_words.append(words[done])
            finished.append(to_bits[:, done])
            words, llr, syndrome, to_bits = (values[..., ~done] for values in (words, llr, syndrome, to_bits))
        to_bits = _iterate(graph, llr, syndrome, to_bits, 1, check_update)
    return torch.cat([*finished, to_bits], dim=1)[:, torch.cat([*finished_words, words]).argsort()].reshape(shape)


def _satisfied(graph: Graph, belief: Tensor, syndrome: Tensor) -> Tensor:
    ones = graph.to_edges((belief < 0).to(belief.dtype))  # sums of floats have the faster batched kernel
    return (graph.reduce_by_check(syndrome.to(belief.dtype), ones, "sum") % 2 == 0).all(0)


def _batch_last(values: Tensor) -> Tensor:
    """[..., n] to [n, words]; a single word becomes [n], for which indexing is much faster."""
    words = values.shape[:-1].numel()
    return values.reshape(-1) if words == 1 else values.reshape(words, values.shape[-1]).T.contiguous()


def _batch_first(values: Tensor, batch: torch.Size) -> Tensor:
    return values.movedim(0, -1).reshape(*batch, len(values)).contiguous()
