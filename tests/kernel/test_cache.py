"""Object code kept between processes. A new `Processor` knows no more than a new process does."""

import os
import stat
import threading
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import llvmlite.binding as llvm
import numpy as np
import pytest

from sqpbackend.distributions import sobol
from sqpbackend.kernel import Kernel, cache, head_start, native, operations
from sqpbackend.kernel.cache import Cache, Pack

pytestmark = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="no cache on this system")
DRAWS = np.linspace(0.1, 3, 40)[:, None]
PACK = Pack(frozenset({"a", "b"}), b"code")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path / "made" / "on demand"))
    return tmp_path / "made" / "on demand"


@pytest.fixture
def compilations(monkeypatch):
    """Runs functions on one new processor, checks them, and counts the compiler's runs."""
    fresh, emit = native.new_host, llvm.TargetMachine.emit_object

    def run(*formulas):
        processor, modules = fresh(), []
        monkeypatch.setattr(native, "host", lambda: processor)
        monkeypatch.setattr(
            llvm.TargetMachine, "emit_object", lambda *both: modules.append(1) or emit(*both)
        )
        x, xi = ca.SX.sym("x"), ca.SX.sym("xi")
        for formula in formulas or [ca.atan]:
            kernel = Kernel(ca.Function("f", [x, xi], [formula(x * xi)]))
            np.testing.assert_array_equal(
                kernel.bind([2.0]).each(DRAWS), formula(ca.DM(2 * DRAWS)).full()
            )
        return len(modules)

    return run


def test_a_later_process_compiles_only_what_is_new(folder, compilations):
    assert compilations(ca.atan) > 0
    assert compilations(ca.atan) == 0
    assert compilations(ca.sqrt) == 1
    assert compilations(ca.sqrt, ca.atan) == 0
    (file,) = folder.iterdir()
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, file)] == [0o700, 0o600]


def test_packs_that_overlap_can_be_loaded_together(folder, compilations, monkeypatch):
    compilations(ca.atan)
    first = native.host()._cache.packs()
    next(folder.iterdir()).unlink()
    compilations(ca.sqrt)
    for pack in first:
        native.host()._cache.add(pack)
    assert compilations(ca.atan, ca.sqrt, ca.atan) == 0


def test_a_changed_formula_is_compiled_anew(folder, compilations, monkeypatch):
    compilations(ca.sqrt)
    root = operations.INLINE[ca.OP_SQRT]
    changed = lambda code, a, b: code.multiply(root(code, a, b), 1.0)  # noqa: E731
    monkeypatch.setitem(operations.INLINE, ca.OP_SQRT, changed)
    assert compilations(ca.sqrt) == 1


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:-9],
        lambda data: data[:-1] + b"?",
        lambda data: data * 2,
    ],
)
def test_a_damaged_file_is_replaced(folder, compilations, damage):
    compilations()
    (file,) = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert compilations() > 0
    assert compilations() == 0


def test_another_processors_file_is_not_used_even_under_our_name(folder):
    Cache("one").add(PACK)
    (theirs,) = folder.iterdir()
    assert Cache("other").packs() == []
    Cache("other").add(PACK)
    (ours,) = set(folder.iterdir()) - {theirs}
    theirs.replace(ours)
    assert Cache("other").packs() == []


@pytest.mark.parametrize("flaw", ["open folder", "open file", "owner", "link", "pipe", "folder"])
def test_what_others_could_have_written_is_not_read(folder, monkeypatch, flaw):
    kept = Cache("one")
    kept.add(PACK)
    assert kept.packs() == [PACK]
    (file,) = folder.iterdir()
    if flaw.startswith("open"):
        (folder if flaw == "open folder" else file).chmod(0o770)
    elif flaw == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: file.stat().st_uid + 1)
    else:
        moved = file.rename(folder / "moved")
        {"link": lambda at: at.symlink_to(moved), "pipe": os.mkfifo, "folder": os.mkdir}[flaw](file)
    assert kept.packs() == []
    kept.add(Pack(frozenset("c"), b"new"))
    assert PACK not in kept.packs()  # nor does a write launder it


def test_a_cache_that_cannot_be_written_is_still_read(folder, compilations, monkeypatch):
    def refuse(*arguments, **keywords):
        raise OSError("read-only, or full")

    compilations(ca.atan)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    monkeypatch.setattr(os, "replace", refuse)
    assert compilations(ca.atan, ca.sqrt) == 1
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_file_in_the_folders_place_does_no_harm(folder, compilations):
    folder.parent.write_text("mine")
    assert compilations() > 0
    assert folder.parent.read_text() == "mine"


def test_where_it_is_and_switching_it_off(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "elsewhere"))
    for word in "off", "OFF", "0", "":
        monkeypatch.setenv(cache.VARIABLE, word)
        Cache("one").add(PACK)
    assert list(tmp_path.iterdir()) == []
    monkeypatch.delenv(cache.VARIABLE)
    assert cache.location() == str(tmp_path / "elsewhere" / "sqpbackend")
    monkeypatch.delenv("XDG_CACHE_HOME")
    assert cache.location() == str(tmp_path / ".cache" / "sqpbackend")
    monkeypatch.setenv("HOME", str(tmp_path / "missing"))
    assert cache.location() is None


def test_its_size_is_bounded_and_other_files_are_left(folder):
    folder.mkdir(0o700, parents=True)
    (folder / "notes").write_text("mine")
    for number in range(40):
        Cache(str(number)).add(PACK)
    assert len(list(folder.iterdir())) == 17 and (folder / "notes").exists()
    packs = [Pack(frozenset({str(number)}), bytes(300_000)) for number in range(6)]
    for pack in packs:
        Cache("one").add(pack)
    assert Cache("one").packs() == packs[-3:]


def test_concurrent_writers_never_leave_a_broken_file(folder):
    def work(number):
        Cache("one").add(Pack(frozenset({str(number)}), bytes([number]) * 5000))
        return Cache("one").packs()

    with ThreadPoolExecutor(4) as pool:
        for packs in pool.map(work, range(60)):
            assert packs and all(p.code == bytes([int(*p.symbols)]) * 5000 for p in packs)
    assert len(list(folder.iterdir())) == 1


def test_sobol_directions_are_kept_too(folder, monkeypatch):
    sobol._directions.cache_clear()
    expected = sobol._directions(300)[:7]
    np.testing.assert_array_equal(sobol._directions(7), expected)
    sobol._directions.cache_clear()
    monkeypatch.setattr(sobol.qmc, "Sobol", None)
    np.testing.assert_array_equal(sobol._directions(7), expected)


def test_a_head_start_serves_a_common_model_and_is_stored_only_once_used(folder, monkeypatch):
    processor = native.new_host()
    monkeypatch.setattr(native, "host", lambda: processor)
    head_start._compile(threading.Event())
    assert not folder.exists()
    monkeypatch.setattr(llvm.TargetMachine, "emit_object", lambda *both: pytest.fail("compiled"))
    x, xi = ca.SX.sym("x"), ca.SX.sym("xi")
    kernel = Kernel(ca.Function("f", [x, xi], [ca.exp(-x * xi) / (1 + xi**2) - x**2 * xi]))
    truth = np.exp(-2 * DRAWS) / (1 + DRAWS**2) - 4 * DRAWS
    np.testing.assert_allclose(kernel.bind([2.0]).summarize(DRAWS).mean, truth.mean(), 1e-14)
    assert native.has_cached_code()


def test_no_thread_outlives_an_import_that_fails(folder):
    before = threading.enumerate()
    with pytest.raises(ImportError), head_start.compiling_meanwhile():
        raise ImportError
    assert threading.enumerate() == before
