"""Write results without ever losing earlier ones. Imports nothing heavy."""

import contextlib
import csv
import io
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import filelock

from .names import as_cell


def csv_text(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    """Text cells stay text in a spreadsheet."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in (header, *rows):
        writer.writerow([as_cell(cell) if isinstance(cell, str) else cell for cell in row])
    return text.getvalue()


def write_frame(path: Path, frame: Any) -> None:
    """A DataFrame, with its index if that has a name."""
    frame = frame.reset_index(allow_duplicates=True) if frame.index.names[0] else frame
    path.write_text(
        csv_text(map(str, frame.columns), frame.itertuples(index=False)), encoding="utf-8"
    )


def _manifest(names: Sequence[str]) -> str:
    return f".{Path(names[-1]).stem}-files"


def _listed(folder: Path, names: Sequence[str]) -> list[str]:
    """The files that an earlier run wrote in `folder`."""
    if not (folder / _manifest(names)).is_file():
        return []
    listed = (folder / _manifest(names)).read_text(encoding="utf-8").splitlines()
    return [name for name in listed if folder.resolve() in (folder / name).resolve().parents]


def require_writable(folder: Path, names: Sequence[str], force: bool) -> None:
    """Fail now rather than after the work. The last of `names` marks an earlier result."""
    present = [name for name in names if os.path.lexists(folder / name)]
    interrupted = folder.is_dir() and any(folder.glob(".previous-*"))
    ours = {Path(name).parts[0] for name in _listed(folder, names)} or set(
        names if names[-1] in present else ()
    )
    if (foreign := [name for name in present if name not in ours]) and not interrupted:
        raise FileExistsError(
            f"{folder / foreign[0]} is not part of an earlier result, and would be replaced. "
            "Choose another folder."
        )
    if present and not force:
        raise FileExistsError(
            f"{folder} already holds a result. Choose another folder, or replace it with "
            "--force (force=True)."
        )
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    try:
        Path(tempfile.mkdtemp(prefix=".probe-", dir=nearest)).rmdir()
    except OSError as error:
        raise OSError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder."
        ) from None


@contextlib.contextmanager
def staged(folder: Path, names: Sequence[str], force: bool) -> Iterator[Path]:
    """A scratch folder whose `names` move into `folder` once all are written.

    The last name leaves first and arrives last, so a folder that has it is never a mixture.
    """
    require_writable(folder, names, force)
    home = folder if folder.exists() else folder.parent
    home.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=home) as scratch:
        stage = Path(scratch) / "result"
        stage.mkdir()
        yield stage
        require_writable(folder, names, force)
        written = sorted(
            path.relative_to(stage).as_posix() for path in stage.rglob("*") if path.is_file()
        )
        (stage / _manifest(names)).write_text("\n".join(written), encoding="utf-8")
        if not folder.exists():
            stage.rename(folder)
            return
        previous = Path(tempfile.mkdtemp(prefix=".previous-", dir=folder))
        for name in reversed(names):
            if os.path.lexists(folder / name) and not (folder / name).is_dir():
                (folder / name).rename(previous / name)
        for name in names:
            # A subfolder is merged, since the user may have added files to it.
            if (stage / name).is_dir() and (folder / name).is_dir():
                for file in (stage / name).iterdir():
                    file.replace(folder / name / file.name)
            elif (stage / name).exists():
                (stage / name).rename(folder / name)
        for stale in set(_listed(folder, names)) - set(written):
            if (folder / stale).is_file():
                (folder / stale).unlink()
        (stage / _manifest(names)).replace(folder / _manifest(names))
        shutil.rmtree(previous)


@contextlib.contextmanager
def atomically(path: Path) -> Iterator[BinaryIO]:
    """A file that appears at `path` only once it is whole."""
    partial = path.with_suffix(".partial")
    with partial.open("wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


@contextlib.contextmanager
def resumable(out: Path, kind: str) -> Iterator[Path]:
    """A locked folder in `out` for files "<kind>-*.npz", which go once the work succeeds."""
    created = not out.exists()
    folder = out / "checkpoint"
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".fode-lock", blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise FileExistsError(f"Another run is writing to {out}. Choose another folder.") from None
    try:
        yield folder
        for file in folder.glob(f"{kind}-{'[0-9a-f]' * 16}*.npz"):
            file.unlink()
    finally:
        lock.release()
        (folder / ".fode-lock").unlink(missing_ok=True)
        for empty in (folder, out)[: 1 + created]:
            with contextlib.suppress(OSError):
                empty.rmdir()
