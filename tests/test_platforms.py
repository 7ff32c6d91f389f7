"""What Windows does differently, simulated: held files, long and forbidden names, locks, shares and code pages."""

import errno
import io
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from batch_tasks import draw

from fem_diffusion import InputError, files, hdf5
from fem_diffusion.batch import BatchOptions, lock, run_batch, runner
from fem_diffusion.batch.store import read_batch
from fem_diffusion.cli.console import print_anything
from fem_diffusion.readers import paths

WINDOWS = SimpleNamespace(platform="win32")
unix_only = pytest.mark.skipif(os.name == "nt", reason="needs Unix")


@pytest.fixture
def held(monkeypatch):
    """Makes `os.replace` fail as Windows does for an open file, `held.times` times."""
    state, replace = SimpleNamespace(times=0), os.replace

    def refusing(source, target):
        if state.times > 0:
            state.times -= 1
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)
    monkeypatch.setattr(files, "PATIENCE", 0.05)
    return state


def write(path, text):
    with files.atomic(path) as temporary:
        temporary.write_text(text)


def saved(path):
    with hdf5.read(path, "batch") as file:
        return len(read_batch(file)[1].values)


def test_a_file_that_is_held_for_a_moment_is_replaced(tmp_path, held):
    held.times = 2
    write(tmp_path / "table.csv", "new")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("table.csv", "new")]


def test_a_file_that_stays_held_costs_neither_the_old_nor_the_new(tmp_path, held):
    write(tmp_path / "table.csv", "old")
    held.times = 1000
    with pytest.raises(InputError, match="another program has it open") as refusal:
        write(tmp_path / "table.csv", "new")
    (kept,) = tmp_path.glob("table-new-*.csv")
    assert kept.name in str(refusal.value)
    assert ((tmp_path / "table.csv").read_text(), kept.read_text()) == ("old", "new")


@pytest.mark.parametrize("released", [True, False])
def test_a_batch_goes_on_while_its_file_is_held(tmp_path, held, monkeypatch, caplog, released):
    def task(index, rng):
        held.times = 0 if released and index > 30 else 1000
        return draw(index, rng, pause=0.01)

    monkeypatch.setattr(runner, "SAVE_EVERY", 0.02)
    found = run_batch(task, 40, seed=1, kind="trial", options=BatchOptions(out=tmp_path / "run.h5", workers=1))
    assert len(found.values) == 39
    spare = list(tmp_path.glob("run-new-*.h5"))
    if released:
        assert (saved(tmp_path / "run.h5"), spare) == (39, [])
    else:
        assert [saved(path) for path in spare] == [39]
        assert spare[0].name in caplog.messages[-1]


@unix_only
@pytest.mark.parametrize(
    "name", ["0" * 245 + ".h5", "0" * 252 + ".h5", "ä" * 126 + ".h5", "蝶" * 84 + ".h5", "a." + "b" * 253]
)
def test_any_legal_name_is_written(tmp_path, name):
    run_batch(draw, 3, seed=1, kind="trial", options=BatchOptions(out=tmp_path / name))
    assert (len(os.listdir(tmp_path)), saved(tmp_path / name)) == (1, 3)


@pytest.mark.parametrize("name", ["0" * 253 + ".h5", "0" * 300 + ".h5"])
def test_a_name_that_is_too_long_is_refused(tmp_path, name):
    with pytest.raises(InputError, match="the name is too long"):
        files.check_writable(tmp_path / name)


def test_long_names_that_differ_only_at_the_end_have_their_own_locks(tmp_path):
    with lock.only_writer(tmp_path / ("0" * 120 + "a.h5")), lock.only_writer(tmp_path / ("0" * 120 + "b.h5")):
        assert len(os.listdir(tmp_path)) == 2


@pytest.mark.parametrize("name", ["fit 12:30.h5", "what?.csv", "aux.h5", "NUL", "fit.h5.", "com1.tar.gz"])
def test_names_that_windows_forbids_are_refused_there(tmp_path, monkeypatch, name):
    monkeypatch.setattr(files, "sys", WINDOWS)
    files.check_writable(tmp_path / "control.h5")
    with pytest.raises(InputError, match="Windows allows no"):
        files.check_writable(tmp_path / name)


@pytest.mark.parametrize(
    ("path", "form"),
    [
        (r"C:\data\fit.h5", r"\\?\C:\data\fit.h5"),
        (r"\\server\share\fit.h5", r"\\?\UNC\server\share\fit.h5"),
        (r"\\?\C:\fit.h5", r"\\?\C:\fit.h5"),
    ],
)
def test_the_extended_form_of_a_windows_path(path, form):
    assert files.extended(path) == form


@unix_only
def test_the_windows_lock_refuses_a_second_writer_and_leaves_no_file(tmp_path, monkeypatch):
    import fcntl

    import psutil

    def locking(handle, mode, count):
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            raise PermissionError(errno.EACCES, "Permission denied") from None

    def unlink(path, missing_ok=False):
        if path.name in {Path(file.path).name for file in psutil.Process().open_files()}:
            raise PermissionError(errno.EACCES, "The file is being used by another process")
        os.remove(path)

    monkeypatch.setattr(lock, "sys", WINDOWS)
    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=locking, LK_NBLCK=2))
    monkeypatch.setattr(Path, "unlink", unlink)
    with lock.only_writer(tmp_path / "run.h5"), pytest.raises(InputError, match="another run is writing"):
        lock.only_writer(tmp_path / "run.h5").__enter__()
    assert os.listdir(tmp_path) == []


@unix_only
def test_a_path_that_begins_as_a_share_does_is_opened(tmp_path):
    (tmp_path / "sites.csv").write_text("site\n")
    for name in (f"/{tmp_path}/sites.csv", f"/{tmp_path}/sites.csv".replace("/", "\\")):
        assert paths.local_file(name, Path("elsewhere")) == tmp_path / "sites.csv"
    assert paths.local_file("sites.csv", Path(f"/{tmp_path}")) == tmp_path / "sites.csv"
    with pytest.raises(InputError, match="only Windows opens"):
        paths.local_file(r"\\localhost\share\sites.csv", tmp_path)


@pytest.mark.parametrize(
    "name",
    [
        r"\\.\pipe\a.csv",
        r"\\?\GLOBALROOT\a.csv",
        r"\\localhost@SSL\a.csv",
        "//localhost/DavWWWRoot/a.csv",
        "//vsimem/a",
    ],
)
def test_devices_and_web_folders_are_no_shares(tmp_path, name):
    with pytest.raises(InputError, match="never opens"):
        paths.local_file(name, tmp_path)


@pytest.mark.parametrize(
    ("encoding", "printed"),
    [
        ("cp1252", "D·k in m²/day, sigma <= 2, Mäki \\u8776"),
        ("cp932", "D*k in m^2/day, σ <= 2, M\\xe4ki 蝶"),
        ("utf-8", "D·k in m²/day, σ ≤ 2, Mäki 蝶"),
    ],
)
def test_symbols_are_spelt_out_where_the_code_page_lacks_them(monkeypatch, encoding, printed):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), encoding))
    monkeypatch.setattr(sys, "stderr", None)
    print_anything()
    print("D·k in m²/day, σ ≤ 2, Mäki 蝶", end="", flush=True)
    assert written.getvalue().decode(encoding) == printed
