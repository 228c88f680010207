"""`compile`: all machine code ahead of its use, as when an image is built."""

from stream_adjust.model.errors import ConfigError, counted


def compile() -> None:
    """Compile all numerical kernels now, so that no later run pauses for one."""
    from stream_adjust.linalg import kernel_cache
    from stream_adjust.precompile import load_all

    folder = kernel_cache.folders()[1]
    if folder is None:
        raise ConfigError("no folder for compiled code can be written; name one in NUMBA_CACHE_DIR")
    count = load_all()
    made = f"Compiled {counted(count, 'kernel')} into {folder}"
    print(made if count else "All kernels are compiled.")
