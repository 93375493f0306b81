"""Simulate a design too large for memory, and write it in chunks so that it can be resumed."""

import contextlib
import hashlib
import json
import os
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import h5netcdf
import jax
import numpy as np
import xarray as xr

from .._derivatives import Derivative
from .._solvers.solution import Status
from .._support.folders import Contents, require_writable, staged
from .._support.output import atomically, resumable, writing
from .._support.precision import setting
from .._support.progress import reporting
from ..models._binding import scaled_params
from ..models._definition import structured
from ..models._model import Model, with_constant_past
from .cluster import run_tasks
from .design import Design
from .inputs import SUMMARIES, Inputs, summarise

FORMAT_VERSION = 1
FILE = "sweep.nc"
_CHUNK_BYTES = 2**25
_LARGEST_CHUNK = 16_384


def _recognise(folder: Path) -> list[str]:
    with contextlib.suppress(OSError, ValueError), h5netcdf.File(folder / FILE, "r") as file:
        if "fode" in file.attrs:
            return [FILE]
    return []


_CONTENTS = Contents([FILE], _recognise)


class _Chunk(NamedTuple):
    number: int
    columns: dict[str, np.ndarray]


class _Worker:
    def __init__(
        self, inputs: Inputs, ts: np.ndarray, trajectories: bool, wide: bool, options: dict
    ) -> None:
        self._inputs, self._ts, self._wide = inputs, ts, wide
        self._options = options | {
            "reduce": _with_trajectory if trajectories else _without_trajectory
        }

    def __call__(self, chunk: _Chunk) -> dict[str, np.ndarray]:
        with jax.enable_x64(self._wide):
            batch = self._inputs.batch(self._ts, chunk.columns, **self._options)
        return batch.reduced | {"status": batch.status.astype(np.int8)}


def _without_trajectory(ts: Any, ys: Any) -> dict[str, Any]:
    return dict(zip(SUMMARIES, summarise(ts, ys), strict=True))


def _with_trajectory(ts: Any, ys: Any) -> dict[str, Any]:
    return _without_trajectory(ts, ys) | {"ys": ys}


def _describe(
    inputs: Inputs, design: Design, ts: np.ndarray, options: Mapping[str, Any]
) -> dict[str, Any]:
    model, derivative = inputs.model, inputs.derivative
    # A function has no text to compare, so its values at a few points stand for it.
    _, params, y0 = inputs.with_values({})
    params = scaled_params(model, params, 0.6, "none")
    probes = [
        with_constant_past(model)(t, np.array(list(y0.values())) * 1.1 + 0.1, params)
        for t in ts[:: max(len(ts) // 4, 1)]
    ]
    kernel = getattr(derivative, "kernel", None)
    probes += [kernel(np.float64(0.7), np.float64(0.6))] if kernel else []
    probes += [derivative.coefficients(0.6)] if hasattr(derivative, "coefficients") else []
    digest = hashlib.sha256(repr(model.function).encode() if structured(model) else b"")
    for array in (
        ts,
        *design.columns.values(),
        *jax.tree.leaves(dict(model.covariates)),
        model.breaks,
    ):
        digest.update(np.ascontiguousarray(array, float).tobytes())
    digest.update(
        " ".join(f"{x:.5g}" for x in np.concatenate([np.ravel(p) for p in probes])).encode()
    )
    return {
        "model": model.name,
        "equations": model.equations and {**model.equations, **model.definitions},
        "derivative": derivative.name,
        "fixed": {
            name: value for name, value in inputs.values.items() if name not in design.columns
        },
        "design": design.kind,
        "inputs": list(design.columns),
        "options": {key: repr(value) for key, value in sorted(options.items()) if key != "device"},
        "float64": setting("jax_enable_x64"),
        "digest": digest.hexdigest(),
    }


def sweep(
    model: Model,
    derivative: Derivative,
    ts: Any,
    design: Design,
    out: str | os.PathLike,
    params: Mapping[str, Any] | None = None,
    y0: Any = None,
    *,
    scenario: str | None = None,
    trajectories: bool = False,
    scheduler: Any = None,
    force: bool = False,
    progress: bool | None = None,
    **options: Any,
) -> xr.Dataset:
    """Simulate every member of a design into a file.

    One that was stopped goes on when called again.

    Args:
        model: The model.
        derivative: Such as `fj.Caputo(0.9)`.
        ts: The output times.
        design: The inputs that vary, with their values in each member.
        out: The folder for sweep.nc.
        params: The value of each parameter. These override those of the `scenario`.
        y0: The start, in the order of the states or by their names.
        scenario: The name of one of the model's sets of parameters and start.
        trajectories: Keep the whole of each run too, as `ys`.
        scheduler: A dask Client or its address, to work on a cluster.
        force: Replace an earlier result in the folder.
        progress: Show a bar, or lines where there is no terminal.
        options: Further keywords of `simulate_batch`.

    Returns:
        The opened file, with each state's final, peak, minimum and mean value.

    Raises:
        ValueError: If a name is unknown, or a value is missing or out of range.
        FileExistsError: If the folder holds other files, or an earlier result and `force` is not
            set.
    """
    folder, ts = Path(out), np.asarray(ts, float)
    inputs = Inputs.of(
        model, derivative, params, y0, scenario, design.columns, options.get("doses")
    )
    if taken := {*SUMMARIES, "member", "state", "time", "status", "ys"}.intersection(
        design.columns
    ):
        raise ValueError(
            f"The name {min(taken)!r} has another meaning in a sweep. Rename the parameter."
        )
    if ts.ndim != 1 or len(ts) < 2:
        raise ValueError("ts must be a vector of at least two times.")
    require_writable(folder, _CONTENTS, force)
    description = json.dumps(
        _describe(inputs, design, ts, options) | {"trajectories": trajectories}
    )
    member_bytes = 8 * len(model.states) * (len(SUMMARIES) + trajectories * len(ts))
    size = int(np.clip(_CHUNK_BYTES // member_bytes, 1, _LARGEST_CHUNK))
    count = -(-len(design) // size)
    prefix = hashlib.sha256(description.encode()).hexdigest()[:16]

    with resumable(folder, "sweep") as scratch, reporting(progress) as update:
        if not force:
            _require_no_other_checkpoint(scratch, prefix)
        paths = [scratch / f"sweep-{prefix}-{index}.npz" for index in range(count)]
        pending = [index for index, path in enumerate(paths) if not _is_whole(path)]

        def chunks() -> Iterator[_Chunk]:
            for index in pending:
                yield _Chunk(
                    index,
                    {n: x[index * size : (index + 1) * size] for n, x in design.columns.items()},
                )

        arguments = inputs, ts, trajectories, setting("jax_enable_x64"), options
        done = count - len(pending)
        if done:
            update(f"Resuming from a checkpoint of {done} of {count} chunks", None)
        update("Sweeping", done / count)
        for chunk, arrays in run_tasks(_Worker, arguments, chunks(), scheduler):
            with atomically(paths[chunk.number]) as file:
                np.savez(file, **arrays)
            done += 1
            update("Sweeping", done / count)
        update(f"Writing {FILE}", None)
        with staged(folder, _CONTENTS, force) as stage, writing(stage / FILE):
            _merge(stage / FILE, paths, design, model, ts, description)
    return open_sweep(folder)


def _is_whole(chunk: Path) -> bool:
    """Whether it is there, and its checksums hold."""
    if not chunk.exists():
        return False
    with contextlib.suppress(Exception), zipfile.ZipFile(chunk) as archive:
        # Damage can raise almost anything, from zlib's errors to NotImplementedError.
        if archive.testzip() is None and "status.npy" in archive.namelist():
            return True
    warnings.warn(f"{chunk.name} is damaged, and will be computed again.", stacklevel=2)
    return False


def _require_no_other_checkpoint(scratch: Path, prefix: str) -> None:
    if any(not path.name.startswith(f"sweep-{prefix}-") for path in scratch.glob("sweep-*.npz")):
        raise FileExistsError(
            f"{scratch.parent} holds the checkpoint of a sweep with other settings. "
            "Repeat that sweep to finish it, choose another folder, "
            "or discard it with --force (force=True)."
        )


def _merge(
    path: Path, chunks: list[Path], design: Design, model: Model, ts: np.ndarray, description: str
) -> None:
    coords = {name: ("member", values) for name, values in design.columns.items()}
    labels = {"state": np.array(model.states, dtype=object), "time": ts}
    attrs = {"format_version": FORMAT_VERSION, "fode": description}
    xr.Dataset(coords=coords | labels, attrs=attrs).to_netcdf(path, engine="h5netcdf")
    dims = {1: ("member",), 2: ("member", "state"), 3: ("member", "time", "state")}
    start = 0
    with h5netcdf.File(path, "a") as file:
        for chunk in chunks:
            with np.load(chunk, allow_pickle=False) as arrays:
                for name, values in arrays.items():
                    if name not in file.variables:
                        file.create_variable(name, dims[values.ndim], values.dtype)
                    file.variables[name][start : start + len(values)] = values
            start += len(values)
        file.variables["status"].attrs["flag_values"] = np.array(list(Status), np.int8)
        file.variables["status"].attrs["flag_meanings"] = " ".join(status.name for status in Status)


def open_sweep(folder: str | os.PathLike, *, unstack: bool = False) -> xr.Dataset:
    """Open a saved sweep, which is read only as it is used.

    Args:
        folder: The `out` of the sweep.
        unstack: Give a grid one dimension for each input.

    Returns:
        Its members' inputs and summaries.

    Raises:
        ValueError: If the folder holds no finished sweep.
    """
    path = Path(folder) / FILE
    if not path.is_file():
        raise ValueError(f"{str(folder)!r} has no {FILE}. If its sweep was stopped, run it again.")
    data = xr.open_dataset(path, engine="h5netcdf")
    if data.attrs.get("format_version", np.inf) > FORMAT_VERSION:
        raise ValueError(
            f"{path} was not written by this or an earlier fode-jax. Upgrade fode-jax."
        )
    description = json.loads(data.attrs["fode"])
    if not unstack:
        return data
    if description["design"] != "grid":
        raise ValueError(
            f"Only a grid can be unstacked, and this design is {description['design']}."
        )
    indexed = data.set_index(member=description["inputs"])
    single = len(description["inputs"]) == 1
    return indexed.rename(member=description["inputs"][0]) if single else indexed.unstack("member")
