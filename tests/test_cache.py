"""Compiled code on disk is used only if it is ours and whole."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import python

from fode_jax._support import cache


def test_an_entry_comes_back_only_whole_and_under_its_own_key(tmp_path):
    entry = cache.Entry(tmp_path, "key")
    assert entry.read() is None
    entry.write(b"code")
    (path,) = tmp_path.iterdir()
    whole = path.read_bytes()
    assert (entry.read(), cache.Entry(tmp_path, "other").read()) == (b"code", None)
    cache.Entry(tmp_path, "other").write(b"code")
    (other,) = set(tmp_path.iterdir()) - {path}
    for damaged in (b"", whole[:20], whole[:-1], whole[:-1] + b"x", other.read_bytes()):
        path.write_bytes(damaged)
        assert entry.read() is None
        assert not path.exists()
    entry.write(b"code")
    path.chmod(0o666)
    assert entry.read() is None


def test_writers_at_once_never_show_a_reader_a_mixture(tmp_path):
    versions = [bytes([i]) * 200_000 for i in range(4)]
    entry = cache.Entry(tmp_path, "key")

    def write_and_read(i):
        entry.write(versions[i % 4])
        return entry.read()

    with ThreadPoolExecutor(4) as pool:
        assert all(found in versions for found in pool.map(write_and_read, range(80)))


def test_the_entries_unused_for_longest_make_room(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    used, unused, new = (cache.Entry(tmp_path, key) for key in "abc")
    for entry in (used, unused):
        entry.write(bytes(1000))
    (tmp_path / "dead.program-partial").touch()
    (tmp_path / "mine.txt").touch()
    for path in tmp_path.iterdir():
        os.utime(path, (0, 0))
    used.read()
    new.write(bytes(1000))
    assert [entry.read() is None for entry in (used, unused, new)] == [False, True, False]
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".program", ".program", ".txt"]


@pytest.mark.parametrize(
    ("part", "mode"),
    [("above/cache", 0o777), ("above/cache", 0o1777), ("above/cache", 0o770), ("above", 0o777)],
)
def test_a_folder_that_others_can_write_to_is_not_used(tmp_path, monkeypatch, part, mode):
    monkeypatch.setenv("FODE_CACHE_DIR", str(tmp_path / "above" / "cache"))
    assert cache.cache_folder() == tmp_path / "above" / "cache"
    (tmp_path / part).chmod(mode)
    with pytest.warns(UserWarning, match=f"others can write to .*{part}\\. "):
        assert cache.cache_folder() is None


def test_a_command_rebuilds_what_jax_left_half_written(tmp_path):
    def simulate():
        arguments = "simulate", "decay", "-d", "conformable", "--points", 2
        return python("-m", "fode_cli", *arguments, variables={"FODE_CACHE_DIR": str(tmp_path)})

    first = simulate()
    entry = max(tmp_path.glob("*-cache"), key=os.path.getsize)
    size = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[: size // 2])
    (tmp_path / "jit_killed-0-cache").write_bytes(b"half")
    assert simulate()[:2] == first[:2]
    assert entry.stat().st_size > 0.9 * size
    assert not (tmp_path / "jit_killed-0-cache").exists()


def test_code_that_jax_has_cached_too_is_stored_whole(tmp_path):
    """As after an upgrade, which changes our keys and leaves JAX's as they were."""
    script = (
        "import jax.numpy as jnp, numpy as np\n"
        "from fode_jax._programs.programs import Program\n"
        "def running_total(x): return jnp.cumsum(x) + jnp.exp(x - x).sum()\n"
        "print(Program(running_total, np.ones(3), portable=True)(np.ones(3)))"
    )
    for ours in ("before", "after", "after"):
        variables = {
            "FODE_CACHE_DIR": str(tmp_path / ours),
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        assert python("-c", script, variables=variables)[:2] == (0, "[4. 5. 6.]\n")
        assert list((tmp_path / ours).glob("*.program"))
