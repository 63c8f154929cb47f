"""Edge updates per second of belief propagation, beside Sionna and the `ldpc` package (pip install ".[peers]").

All decoders get the same graph and the same noisy words. The noise is beyond what the code corrects, so that
`ldpc`, which cannot be told not to stop early, runs all its iterations too.
"""

import argparse
import itertools
import math
import os
from functools import partial

import numpy as np
import scipy.sparse
import torch
from ldpc import BpDecoder
from sionna.phy.fec.ldpc import LDPCBPDecoder
from timing import seconds

from dmvc_torch.ldpc import LDPCA

LENGTH, CHECKS, WORDS, ITERATIONS, CROSSOVER = 6336, 3168, 64, 50, 0.11


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    device = parser.parse_args().device

    code = LDPCA(LENGTH, degrees={3: 1.0})
    rows, columns = code.parity_check(CHECKS).indices().numpy()
    matrix = scipy.sparse.csr_matrix((np.ones(len(rows), np.uint8), (rows, columns)), shape=(CHECKS, LENGTH))
    errors = (torch.rand(WORDS, LENGTH, generator=torch.Generator().manual_seed(0)) < CROSSOVER).to(torch.uint8)
    syndromes = code.syndrome(code.encode(errors)[:, :CHECKS]).numpy()

    # Sionna decodes codewords, not syndromes, so the word is all zeros.
    llr = ((1 - 2.0 * errors) * math.log(1 / CROSSOVER - 1)).to(device)
    sent = torch.zeros(WORDS, CHECKS, device=device)
    code.to(device)
    sionna = {
        rule: LDPCBPDecoder(matrix, cn_update=rule, num_iter=ITERATIONS, hard_out=False, device=device)
        for rule in ("boxplus", "boxplus-phi")
    }

    def run_peer(decoder: BpDecoder) -> None:
        for syndrome in syndromes:
            decoder.decode(syndrome)
            assert decoder.iter == ITERATIONS

    times = {}
    with torch.no_grad():
        for engine, schedule in itertools.product(("auto", "tensor"), ("flooding", "layered")):
            os.environ["DMVC_ENGINE"] = engine
            run = partial(code.decode, llr, sent, ITERATIONS, schedule=schedule)
            times[f"dmvc-torch, {engine}, {schedule}"] = seconds(lambda run=run: run().cpu(), 15)
        for rule, decoder in sionna.items():
            times[f"Sionna, {rule}"] = seconds(lambda decoder=decoder: decoder(-llr).cpu(), 3)
    for rule in ("product_sum", "minimum_sum"):
        peer = BpDecoder(
            matrix, error_rate=CROSSOVER, max_iter=ITERATIONS, bp_method=rule, input_vector_type="syndrome"
        )
        times[f"ldpc, {rule} (one thread, CPU)"] = seconds(partial(run_peer, peer), 3)

    ours = next(iter(times.values()))
    print(f"{torch.get_num_threads()} threads, {device}")
    for name, time in times.items():
        rate = matrix.nnz * WORDS * ITERATIONS / time / 1e6
        print(f"{name:38}{rate:8.1f} M edges/s   the first is {time / ours:5.1f} times that")


if __name__ == "__main__":
    main()
