"""Run the Triton kernel without a GPU: python triton_checks.py interpret | compile ARCHITECTURE

Triton chooses between the two when it is imported, so each takes a process of its own.
"""

import os
import sys

if __name__ == "__main__" and sys.argv[1] == "interpret":
    os.environ["TRITON_INTERPRET"] = "1"

import torch
from rateless_words import BATCH, assert_same_as_the_reference

from dmvc_torch.ldpc.gpu import engine

CPU = torch.device("cpu")


def interpret():
    engine.SIZES |= {"BLOCK": 1024, "NARROW_BLOCK": 64}  # so that each loop has several turns
    assert_same_as_the_reference(engine.Fused, BATCH, CPU)


def compile_for(architecture):
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.runtime.jit import mangle_type

    from dmvc_torch.ldpc.gpu.kernel import decode

    def launch(self, programs, *arguments):
        types = ["i32" if isinstance(each, int) else mangle_type(each) for each in arguments]
        signature = dict(zip(decode.arg_names, types + ["constexpr"] * len(engine.SIZES), strict=True))
        source = triton.compiler.ASTSource(decode, signature, engine.SIZES)
        code = triton.compile(source, GPUTarget("cuda", int(architecture), 32), engine.OPTIONS).asm
        assert code["cubin"] and f"sm_{architecture}" in code["ptx"]
        atomics = {line for line in code["ptx"].splitlines() if "atom." in line or " red." in line}
        assert atomics and not any(".f32" in line for line in atomics) and "fma.rn.f32" not in code["ptx"]
        sys.exit(0)

    engine.Fused.launch = launch
    engine.agrees_with_the_reference(CPU)
    raise AssertionError("nothing was launched")


if __name__ == "__main__":
    {"interpret": interpret, "compile": compile_for}[sys.argv[1]](*sys.argv[2:])
