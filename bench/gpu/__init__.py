"""The GPU path: `check` compiles it without a GPU, and `compare` runs it on one."""
