import csv
import io
import os
import subprocess
import sys

import pytest

from ldsq.errors import DataError, LdsqError
from ldsq.files import atomic_path, csv_text, read_text, unguard_cell, write_atomically
from tests.data.support import save

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX links and limits")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_text_in_any_encoding(tmp_path, encoding, newline):
    text = "param é = “1”\nline two\n"
    assert read_text(save(tmp_path, text.replace("\n", newline).encode(encoding))) == text


def test_unreadable_text_is_located(tmp_path):
    with pytest.raises(DataError) as caught:
        read_text(save(tmp_path, b"\xef\xbb\xbfone\ntwo \xff"))
    assert caught.value.line == 2
    with pytest.raises(DataError, match="folder"):
        read_text(tmp_path)
    with pytest.raises(DataError, match="limit"):
        read_text(save(tmp_path, "12345"), limit=4)


def test_a_failed_write_leaves_the_earlier_file_and_no_litter(tmp_path):
    path = save(tmp_path, "earlier")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as temporary:
        assert temporary.suffix == ".csv"
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]


@posix
@pytest.mark.parametrize(
    ("script", "said"),
    [
        (
            "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))\n"
            "write_atomically('data.csv', 'x' * 10**5)",
            "cannot write data.csv",
        ),
        ("with atomic_path('data.csv') as t: t.write_text('x'); os.kill(os.getpid(), 9)", ""),
    ],
    ids=["no room", "killed"],
)
def test_a_full_disk_or_a_kill_leaves_the_earlier_file(tmp_path, script, said):
    path = save(tmp_path, "earlier")
    command = [sys.executable, "-c", f"import os; from ldsq.files import *\n{script}"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode and said in run.stderr and path.read_text() == "earlier"


@posix
def test_links_and_permissions_survive_and_inputs_are_safe(tmp_path):
    path, link = save(tmp_path, "earlier"), tmp_path / "link"
    path.chmod(0o640)
    link.symlink_to(path)
    with pytest.raises(LdsqError, match="replace an input"):
        write_atomically(link, "later", inputs=[path])
    write_atomically(link, "later")
    assert link.is_symlink() and path.read_text() == "later"
    assert path.stat().st_mode & 0o777 == 0o640


def test_a_private_file_is_never_readable_by_others_while_it_is_replaced(tmp_path):
    path = tmp_path / "result.json"
    path.write_text("earlier")
    path.chmod(0o600)
    with atomic_path(path) as temporary:
        assert temporary.stat().st_mode & 0o077 == 0


def test_a_read_only_file_is_not_replaced(tmp_path, monkeypatch):
    path = tmp_path / "result.json"
    path.write_text("earlier")
    path.chmod(0o444)
    if os.access(path, os.W_OK):  # The superuser may write to any file.
        monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(LdsqError, match="it is read-only"):
        write_atomically(path, "later")
    assert path.read_text() == "earlier"


def test_text_cells_are_never_formulas():
    texts = ["=1+1", "+A1", "-x", "@SUM(1)", " =1", "\tx", "a\r=1", "-1", "'a", "a,b", "007"]
    (cells,) = csv.reader(io.StringIO(csv_text([[*texts, -2.5]]), newline=""))
    assert [cell[0] for cell in cells[:6]] == ["'"] * 6
    assert cells[6:] == [*texts[6:], "-2.5"]
    assert list(map(unguard_cell, cells[:-1])) == texts
