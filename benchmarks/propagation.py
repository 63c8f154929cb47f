"""Edge updates per second of belief propagation, beside Sionna and the `ldpc` package (pip install ".[peers]").

All decoders get the same graph and the same noisy words. The noise is beyond what the code corrects, so that
`ldpc`, which cannot be told not to stop early, runs all its iterations too.
"""

import argparse
import math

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
    product_sum = BpDecoder(
        matrix, error_rate=CROSSOVER, max_iter=ITERATIONS, bp_method="product_sum", input_vector_type="syndrome"
    )

    def run_product_sum() -> None:
        for syndrome in syndromes:
            product_sum.decode(syndrome)
            assert product_sum.iter == ITERATIONS

    with torch.no_grad():
        times = {"dmvc-torch": seconds(lambda: code.decode(llr, sent, ITERATIONS).cpu(), 15)}
        for rule, decoder in sionna.items():
            times[f"Sionna, {rule}"] = seconds(lambda decoder=decoder: decoder(-llr).cpu(), 3)
    times["ldpc, product-sum (one thread, CPU)"] = seconds(run_product_sum, 3)

    print(f"{torch.get_num_threads()} threads, {device}")
    for name, time in times.items():
        rate = matrix.nnz * WORDS * ITERATIONS / time / 1e6
        print(f"{name:38}{rate:8.1f} M edges/s   ours is {time / times['dmvc-torch']:5.1f} times that")


if __name__ == "__main__":
    main()
