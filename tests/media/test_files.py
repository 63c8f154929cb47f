import os
import stat

import pytest

from dmvc_torch import DmvcError
from dmvc_torch.media.staging import write_files


def test_when_one_file_fails_the_others_stay_as_they_were(tmp_path):
    (tmp_path / "old").write_bytes(b"old")
    with pytest.raises(DmvcError, match=r"cannot write .*absent"):
        write_files({tmp_path / "old": b"new", tmp_path / "absent" / "file": b"new"})
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"old": b"old"}


def test_a_link_is_written_through_and_the_mode_is_kept(tmp_path):
    (file := tmp_path / "file").touch(mode=0o640)
    (link := tmp_path / "link").symlink_to(file)
    write_files({link: b"new"})
    assert link.is_symlink()
    assert (file.read_bytes(), stat.S_IMODE(file.stat().st_mode)) == (b"new", 0o640)


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    write_files({pipe: b"data"})
    assert os.read(reader, 10) == b"data"
    os.close(reader)
