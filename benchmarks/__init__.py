"""The studies and timings behind the figures in docs/. They measure the compiled kernels."""

import os

os.environ.setdefault("STREAM_ADJUST_KERNELS", "compiled")
