"""A second process that paints figures, which is work that threads cannot share.

It is started early, and gets ready while the first process is busy with its own imports.
"""

import contextlib
import os
import pickle
import subprocess
import sys
from collections.abc import Callable


class Painter:
    def __init__(self) -> None:
        self._process: subprocess.Popen | None = None

    def __enter__(self) -> "Painter":
        with contextlib.suppress(OSError):
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", f"{__package__}.painting"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            )
        return self

    def __exit__(self, *_: object) -> None:
        if self._process is not None:
            self._process.kill()
            with contextlib.suppress(OSError):
                self._process.communicate()

    def paint(self, chart: Callable[[], object]) -> tuple[bytes, bytes] | None:
        """The PNG and the PDF; None if the process has failed, and the caller must paint."""
        if not (self._process and self._process.stdin and self._process.stdout):
            return None
        try:
            pickle.dump(chart, self._process.stdin)
            self._process.stdin.flush()
            return pickle.load(self._process.stdout)  # noqa: S301 - a pipe from our own child.
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
