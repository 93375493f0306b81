import os
import tempfile

import fode_inference as fi
import jax
import pytest
from hypothesis import settings

import fode_cli

os.environ["MPLBACKEND"] = "Agg"
if "PYTEST_XDIST_WORKER" not in os.environ:
    # Workers and subprocesses inherit it, and so share what any of them has compiled.
    _CACHE = tempfile.TemporaryDirectory(prefix="fode-tests-")
    os.environ["FODE_CACHE_DIR"] = _CACHE.name
# Nearly all of the suite's time is compilation. Subprocesses keep XLA's defaults.
os.environ["XLA_FLAGS"] = (
    "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes"
    + (" --xla_cpu_use_fusion_emitters=false" if jax.__version_info__ < (0, 11) else "")
)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Hundreds of live executables exhaust the process's memory maps."""
    yield
    jax.clear_caches()


@pytest.fixture
def fode(capsys):
    """Run the command in this process: its exit code, standard output and standard error."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            fode_cli.main([str(argument) for argument in arguments])
        return stopped.value.code or 0, *capsys.readouterr()

    return run


@pytest.fixture
def read(tmp_path):
    """Read a table from its text."""

    def from_text(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return fi.read_table(path, **options)

    return from_text
