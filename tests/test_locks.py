"""Locks on a file system without flock."""

import errno
import fcntl
import subprocess
import sys

import pytest

from floq_tf._src.utils import locks
from floq_tf._src.utils.errors import InputError

HOLDER = """
import errno, fcntl, pathlib, socket, sys
def refuse(*_):
    raise OSError(errno.ENOLCK, "No locks available")
fcntl.flock = refuse
if sys.argv[2] == "another host":
    socket.gethostname = lambda: "elsewhere"
from floq_tf._src.utils import locks
locks.LEASE_SECONDS = 1.0
with locks.owning(pathlib.Path(sys.argv[1]), "taken"):
    print(flush=True)
    input()
"""


@pytest.mark.parametrize(
    ("place", "code"), [("this host", errno.ENOSYS), ("another host", errno.EOPNOTSUPP)]
)
def test_a_lock_holds_while_its_process_lives_and_no_longer(place, code, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(code, "No flock here")

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(locks, "LEASE_SECONDS", 1.0)
    path, pipes = tmp_path / ".lock", {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, path, place], **pipes) as holder:
        assert holder.stdout.readline()
        assert locks.is_held(path)
        with pytest.raises(InputError, match="taken"), locks.owning(path, "taken"):
            pass
        holder.kill()
    with locks.owning(path, "taken"):
        assert locks.is_held(path)
    assert not locks.is_held(path)
