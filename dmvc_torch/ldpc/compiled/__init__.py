"""The compiled engine: belief propagation on a CPU, in Numba. Import it only where `ldpc.engine` has chosen it.

Each kernel has a twin in tensor code, and tests/ldpc/test_engines.py holds the two together. The kernels use only
operations that IEEE 754 defines exactly, in a fixed order, so all processors with a fused multiply-add agree.
"""
