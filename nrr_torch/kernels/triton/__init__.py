"""The Triton backend, for CUDA GPUs. docs/gpu.md says what has been run, and where."""
