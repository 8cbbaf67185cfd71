"""Keeping compiled programs on disk."""

import os
from pathlib import Path

import jax

from jaxmc.core.jax_internals import compilation_cache, replace_disk_cache
from jaxmc.core.programs import disk

SETTINGS = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"


def enable_disk_cache(folder: str | os.PathLike[str] | None = None) -> str:
    """Keep compiled programs on disk, so that a later process loads them. It sets JAX's own cache, for all programs.

    Whoever can write to the folder can make this process run their code, so it must be yours alone. It is kept under
    1 GiB, and a damaged entry is replaced. A bucket is left to JAX, and none of this is checked.

    Args:
        folder: by default `JAX_COMPILATION_CACHE_DIR` if that is set, and otherwise `~/.cache/jaxmc`.

    Returns:
        The folder.

    Raises:
        OSError: if it cannot be made or written to, or if others can write to it.

    Example:
        >>> import jax, jaxmc as mc
        >>> folder = mc.enable_disk_cache()
        >>> model, call = mc.BlackScholes(100.0, 0.2, 0.05), mc.European(100.0, 1.0)
        >>> f"{mc.price(model, call, key=jax.random.key(0)).value:.2f}"  # The next process compiles nothing for this.
        '10.45'
    """
    usual = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "jaxmc")
    chosen = os.fspath(folder or getattr(jax.config, SETTINGS[0]) or usual)
    if is_local := "://" not in chosen:
        chosen = os.path.abspath(os.path.expanduser(chosen))
        if not os.access(disk.private_folder(chosen), os.W_OK):
            raise PermissionError(f"The disk cache needs a folder that can be written to; got {chosen}")
    # By default JAX keeps only what took a second to compile, and a first call is several shorter programs.
    configure((chosen, 0.0))
    if is_local:
        replace_disk_cache(disk.JaxEntries())
    return chosen


def configure(values: tuple[object, ...]) -> None:
    for name, value in zip(SETTINGS, values, strict=True):
        jax.config.update(name, value)
    compilation_cache.reset_cache()
