"""The Zarr store, and what makes it safe to stop and resume.

A law's group is built in a work folder inside the store, beside a file with one byte for each
chunk. That byte is set after all of the chunk's variables are written, and the group takes its
real name after all the bytes are set. So whatever opens under a law's name is whole.
"""

import contextlib
import dataclasses
import json
import math
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from aoii_jax._sweeps.outputs import dtype_of
from aoii_jax._sweeps.plan import Chunk, Plan

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
MISSING, DONE, DONE_UNTRUSTED = range(3)

_WORK = ".aoii-unfinished"


def readable_size(size: float) -> str:
    power = min(int(math.log10(max(size, 1)) // 3), 5)
    return f"{size / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def _attributes(path: Path) -> dict[str, Any] | None:
    """The attributes of a sweep's store, or None if this is not one."""
    try:
        found = json.loads((path / "zarr.json").read_bytes())["attributes"]
        version = int(found["format_version"])
        if "spec_fingerprint" not in found:
            return None
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return None
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} has format version {version}: upgrade aoii-jax to open it")
    return dict(found)


def open_store(path: Path) -> "xarray.DataTree":
    import xarray

    found = _attributes(path)
    if found is None:
        raise ValueError(
            f"{path} {'is not the store of a sweep' if path.exists() else 'does not exist'}"
        )
    if not found["complete"]:
        raise ValueError(f"{path} is unfinished: run the same sweep again to complete it")
    laws = {
        name: xarray.open_zarr(path / name, consolidated=False, chunks=None)
        for name in found["laws"]
    }
    return xarray.DataTree.from_dict({"/": xarray.Dataset(attrs=found), **laws})


def is_complete(path: Path, attributes: dict[str, Any]) -> bool:
    """Whether the sweep is already there. Refuses a folder that holds anything else."""
    found = _attributes(path)
    if found is None:
        if path.exists() and (not path.is_dir() or any(x.name != _WORK for x in path.iterdir())):
            raise ValueError(f"{path} exists and is not the store of a sweep: choose a new folder")
        return False
    if found["spec_fingerprint"] != attributes["spec_fingerprint"]:
        raise ValueError(f"{path} holds the results of another spec: choose a new folder")
    if found["precision"] != attributes["precision"]:
        raise ValueError(f"{path} holds this sweep in {found['precision']}: choose a new folder")
    return bool(found["complete"])


def check_room(path: Path, plans: Sequence[Plan]) -> None:
    needed = 0.0
    for number, plan in enumerate(plans):
        part = Part(path, number, plan)
        if not part.is_finished:
            needed += plan.bytes * (np.mean(part.marks() == MISSING) if part.is_started else 1)
    free = shutil.disk_usage(next(x for x in (path, *path.parents) if x.exists())).free
    if needed > free:
        raise ValueError(
            f"the results need up to {readable_size(needed)}, and the disk of {path} has "
            f"{readable_size(free)} free: make room, ask for fewer outputs, or use aoii verify"
        )


def _set_attributes(path: Path, attributes: dict[str, Any]) -> None:
    import zarr

    draft = path / _WORK / "root"
    zarr.create_group(draft, attributes=attributes, overwrite=True, zarr_format=3)
    (draft / "zarr.json").replace(path / "zarr.json")


@contextlib.contextmanager
def writing(path: Path, attributes: dict[str, Any]) -> Iterator[None]:
    """Hold the store's lock, and mark the store complete if the block ends well."""
    import filelock

    (path / _WORK).mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(path / _WORK / "lock").acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(f"another run is writing {path}: wait for it, or stop it") from None
    with lock:
        is_complete(path, attributes)  # another sweep may have come first
        if (found := _attributes(path)) is None:
            _set_attributes(path, found := {**attributes, "complete": False})
        yield
        _set_attributes(path, {**found, "complete": True})
    tidy(path)


def tidy(path: Path) -> None:
    shutil.rmtree(path / _WORK, ignore_errors=True)


@dataclasses.dataclass(frozen=True)
class Part:
    """One law's group in the store."""

    store: Path
    number: int
    plan: Plan

    @property
    def draft(self) -> Path:
        return self.store / _WORK / str(self.number)

    @property
    def _marks(self) -> Path:
        return self.draft.with_suffix(".marks")

    @property
    def is_started(self) -> bool:
        return self._marks.exists() and self.draft.exists()

    @property
    def is_finished(self) -> bool:
        return (self.store / self.plan.grid.name).exists()

    def marks(self) -> np.ndarray:
        return np.fromfile(self._marks, np.uint8)

    def start(self, labels: "xarray.Dataset") -> "Part":
        """Create the empty group. A resumed one keeps the chunks that it began with."""
        import zarr
        from zarr.codecs import BloscCodec

        grid = self.plan.grid
        if self.is_started:
            first = zarr.open_array(self.draft / grid.outputs[0], mode="r")
            sizes = dict(zip(grid.dims, first.chunks, strict=True))
            shape = tuple(sizes.get(name, 1) for name in grid.axes)
            return dataclasses.replace(self, plan=dataclasses.replace(self.plan, chunk_shape=shape))
        self._marks.unlink(missing_ok=True)
        shutil.rmtree(self.draft, ignore_errors=True)
        labels.to_zarr(self.draft, consolidated=False, zarr_format=3)
        sizes = dict(zip(grid.axes, self.plan.chunk_shape, strict=True))
        for name in grid.outputs:
            dtype = np.dtype(dtype_of(name, self.plan.precision))
            zarr.create_array(
                self.draft / name,
                shape=[grid.axes[dim].size for dim in grid.dims],
                chunks=tuple(sizes[dim] for dim in grid.dims),
                dtype=dtype,
                fill_value=np.nan if dtype.kind == "f" else dtype.type(0),
                dimension_names=grid.dims,
                compressors=BloscCodec(cname="lz4", shuffle="shuffle"),
            )
        fresh = self._marks.with_suffix(".new")
        fresh.write_bytes(bytes(len(self.plan)))
        fresh.replace(self._marks)
        return self

    def mark(self, chunk: Chunk, state: int) -> None:
        with self._marks.open("r+b") as file:
            file.seek(chunk.number)
            file.write(bytes([state]))

    def finish(self) -> None:
        import zarr

        if self.plan.variant is not None:
            trusted = bool(np.all(self.marks() == DONE))
            zarr.open_group(self.draft, mode="r+").attrs["all_trusted"] = trusted
        for leftover in list(self.draft.rglob("*.partial")):  # from a write that was killed
            leftover.unlink(missing_ok=True)
        self.draft.rename(self.store / self.plan.grid.name)


def write(draft: Path, region: tuple[slice, ...], name: str, values: np.ndarray) -> None:
    import zarr

    if not (draft / name).exists():
        raise OSError(f"a worker cannot see {draft}: all need the store at the same path")
    zarr.open_array(draft / name, mode="r+")[region] = values
