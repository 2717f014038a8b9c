"""Keep compiled solvers between runs of the command line. The library never does this.

JAX's own cache saves the compilation. Tracing takes longer than the rest of a run, so the traced
function is kept too, as a `jax.export` file.
"""

import contextlib
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from aoii_jax._files import replacing


def folder() -> Path | None:
    """AOII_CACHE_DIR, or the user's cache. None if that variable is empty or it cannot be used."""
    try:
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        if not (name := os.environ.get("AOII_CACHE_DIR", str(Path(home) / "aoii-jax"))):
            return None
        Path(name).mkdir(parents=True, exist_ok=True, mode=0o700)
    except (OSError, RuntimeError):
        return None
    return Path(name) if os.access(name, os.W_OK) else None


def enable() -> None:
    if (path := folder()) is not None and jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        jax.config.update("jax_compilation_cache_dir", str(path / "compiled"))  # type: ignore[no-untyped-call]
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)  # type: ignore[no-untyped-call]


def _key(function: Callable[..., Any], static: tuple[Any, ...], arguments: tuple[Any, ...]) -> str:
    """Changes with the package's source, so that no old formula is ever run."""
    shapes = jax.tree.map(lambda x: (x.shape, x.dtype.name), arguments)
    digest = hashlib.sha256(
        repr((function.__name__, static, shapes, jax.__version__, jax.default_backend())).encode()
    )
    for source in sorted(Path(__file__).parent.parent.rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:32]


def call(function: Callable[..., Any], static: tuple[Any, ...], *arguments: Any) -> Any:
    """`function(*static, *arguments)`, compiled. The arguments are NumPy arrays, or dicts of them."""
    jitted = jax.jit(function, static_argnums=range(len(static)))
    if (path := folder()) is None:
        return jitted(*static, *arguments)
    path /= _key(function, static, arguments)
    stored = b""
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
    checksum, traced = stored[:32], stored[32:]
    if hashlib.sha256(traced).digest() != checksum:
        traced = bytes(jax.export.export(jitted)(*static, *arguments).serialize())
        with contextlib.suppress(OSError), replacing(path) as draft:
            draft.write_bytes(hashlib.sha256(traced).digest() + traced)
    return jax.jit(jax.export.deserialize(bytearray(traced)).call)(*arguments)
