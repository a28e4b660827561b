import errno
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fee_econ.errors import DataNotFoundError, StorageError
from fee_econ.report.export import write_table
from fee_econ.storage import archive_kind, atomic_path, load_archive, save_archive, write_text


def test_an_interrupted_write_keeps_the_old_file(tmp_path):
    target = tmp_path / "plan.csv"
    write_text(target, "old")
    with pytest.raises(KeyboardInterrupt), atomic_path(target) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert target.read_text() == "old" and list(tmp_path.iterdir()) == [target]


def test_an_unwritable_path_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(StorageError, match="Cannot write .*below"):
        write_text(tmp_path / "file" / "below", "text")


def test_archives_return_whole_or_not_at_all(tmp_path):
    path = tmp_path / "saved"
    with pytest.raises(DataNotFoundError):
        load_archive(path, "policy", 2)
    save_archive(path, "policy", 2, {"a": 0.1}, {"w": np.arange(6.0).reshape(2, 3).T})
    archive = load_archive(path, "policy", 2)
    assert archive.state == {"a": 0.1} and archive.arrays["w"].tolist() == [[0, 3], [1, 4], [2, 5]]
    with pytest.raises(StorageError, match="Upgrade"):
        load_archive(path, "policy", 1)
    with pytest.raises(StorageError, match="holds a policy"):
        load_archive(path, "fit", 2)
    whole = path.read_bytes()
    for damaged in (b"", whole[:-3], whole[:-1] + b"\x01", whole.replace(b"0.1", b"0.2")):
        path.write_bytes(damaged)
        with pytest.raises(StorageError, match="damaged"):
            load_archive(path, "policy", 2)


def test_the_kind_is_known_without_loading(tmp_path):
    save_archive(tmp_path / "saved", "policy", 1, {}, {})
    write_text(tmp_path / "other", "text")
    kinds = [archive_kind(tmp_path / name) for name in ("saved", "other", "absent")]
    assert kinds == ["policy", None, None]


posix = pytest.mark.skipif(os.name != "posix", reason="needs Unix modes, links and limits")


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_writing_keeps_the_mode_and_follows_a_link(tmp_path, mode):
    live, link = tmp_path / "site" / "live.csv", tmp_path / "fees.csv"
    link.symlink_to(live)
    write_text(link, "old")
    live.chmod(mode)
    with atomic_path(link) as scratch:
        assert scratch.stat().st_mode & 0o077 == 0
        scratch.write_text("new")
    assert link.is_symlink() and live.read_text() == "new" and live.stat().st_mode & 0o777 == mode


@posix
def test_a_pipe_or_a_loop_of_links_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "a.csv").symlink_to("pipe")
    (tmp_path / "b.csv").symlink_to("b.csv")
    for name in ("a.csv", "b.csv"):
        with pytest.raises(StorageError, match=f"Cannot write .*{name}"):
            write_text(tmp_path / name, "text")
    assert (tmp_path / "pipe").is_fifo()


@posix
@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
def test_a_full_disk_is_one_error_and_keeps_the_old_file(tmp_path, name):
    import resource

    (target := tmp_path / name).write_text("old")
    table, limits = pd.DataFrame({"n": range(2000)}), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        with pytest.raises(StorageError, match="Cannot write .*Make room"):
            write_table(table, target)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert target.read_text() == "old" and list(tmp_path.iterdir()) == [target]


def test_an_unreadable_file_is_not_called_damaged(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(errno.EACCES, "Permission denied")

    save_archive(tmp_path / "state", "policy", 1, {}, {})
    monkeypatch.setattr(Path, "open", refuse)  # No mode keeps root out.
    with pytest.raises(DataNotFoundError, match="permission denied"):
        load_archive(tmp_path / "state", "policy", 1)
