"""The instruction sets that kernels are built for. setup.py reads this file too."""

# No contraction into fused multiply-adds: it would make results depend on the processor.
COMMON_FLAGS = ("-O2", "-ffp-contract=off", "-fno-math-errno", "-Wno-psabi")

# The baseline is SSE2 on x86-64 and NEON on ARM64.
TARGET_FLAGS = {
    "avx512": ("-mavx512f", "-mavx512dq"),
    "avx2": ("-mavx2",),
    "baseline": (),
}
