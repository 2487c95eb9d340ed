"""Reading and writing files."""

import pytest

from overtpoly import OvertPolyError
from overtpoly._files import atomic_write, read_bytes


def test_a_file_is_read_up_to_the_limit(tmp_path):
    (tmp_path / "file").write_bytes(b"1234")
    assert read_bytes(tmp_path / "file", "tube", limit=4) == b"1234"
    with pytest.raises(ValueError, match=r"tube .* past the limit of 3"):
        read_bytes(tmp_path / "file", "tube", limit=3)


@pytest.mark.parametrize(
    ("path", "kind", "message"),
    [
        ("missing", FileNotFoundError, "does not exist"),
        (".", OSError, "folder"),
        ("a\0b", ValueError, "null"),
        (3, TypeError, "string or a Path"),
    ],
)
def test_a_bad_path_is_refused(path, kind, message):
    with pytest.raises(kind, match=message) as caught:
        read_bytes(path, "tube", limit=9)
    assert isinstance(caught.value, OvertPolyError)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "file").write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomic_write(tmp_path / "file") as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_a_write_keeps_links_and_permissions(tmp_path):
    (tmp_path / "file").touch(mode=0o600)
    (tmp_path / "link").symlink_to(tmp_path / "file")
    with atomic_write(tmp_path / "link") as file:
        file.write(b"new")
    assert (tmp_path / "file").read_bytes() == b"new"
    assert (tmp_path / "file").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("name", "message"), [("missing/file", "folder .* does not exist"), (".", "directory")]
)
def test_a_write_that_cannot_start_says_why(name, message, tmp_path):
    with pytest.raises(OvertPolyError, match=message), atomic_write(tmp_path / name):
        pass
