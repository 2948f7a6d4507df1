"""Interrupt a run's writes. As a program: run a site's folder, and die at its n-th write."""

import errno
import json
import os
import signal
import sys
import traceback
from pathlib import Path

from support.runs import run_locked

FINISHED, KILLED, DISK_FULL = 0, -signal.SIGKILL, 28


def tables(store, site="test"):
    """Return the rows of every table, as `show` reads them."""
    return {name: store.read_table(name).rows() for name in store.site(site).manifest()["tables"]}


def die(_event=None):
    os.kill(os.getpid(), signal.SIGKILL)


def no_space(event):
    if event != "os.remove":
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def interrupt_writes(root, first, interrupt):
    """From the `first` change under `root` on, call `interrupt`, for this process's life."""
    count, fsync = 0, os.fsync

    def step(event):
        nonlocal count
        if (count := count + 1) >= first:
            interrupt(event)

    def audit(event, arguments):
        opens_to_write = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        changes = opens_to_write or event in ("os.rename", "os.remove", "os.mkdir", "os.link")
        if changes and str(arguments[0]).startswith(str(root)):
            step(event)

    sys.addaudithook(audit)
    os.fsync = lambda descriptor: (step("fsync"), fsync(descriptor))


def fork(*actions):
    """Start a process that does the actions. They must not use Polars, whose threads it lacks."""
    if process := os.fork():
        return process
    status = 1
    try:
        for action in actions:
            action()
        status = FINISHED
    except BaseException as error:
        if os.strerror(errno.ENOSPC) in str(error):
            status = DISK_FULL
        else:
            traceback.print_exc()
    finally:
        os._exit(status)


def exit_code(process):
    return os.waitstatus_to_exitcode(os.waitpid(process, 0)[1])


def republish(store, manifest, files):
    """Make the writes of a run that ends with this manifest and these files."""
    store.create()
    with store.site("test").writing():
        part = store.site("test")
        for name, content in files.items():
            if not part.has(name):
                part.put(content, Path(name).suffix)
        part.commit(manifest, json.loads(manifest)["tables"], files)


def stored(store):
    """Return what `republish` needs to bring another store to this one's state."""
    part = store.site("test")
    files = {path.name: path.read_bytes() for path in (part.folder / "files").iterdir()}
    return part.document("manifest"), files


if __name__ == "__main__":
    interrupt_writes(Path(sys.argv[1], "out"), int(sys.argv[2]), die)
    run_locked(Path(sys.argv[1]))
