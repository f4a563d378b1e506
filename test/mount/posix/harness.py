"""Registers cases and gives them the system calls that Python's os module lacks."""

import contextlib
import ctypes
import errno
import os
import traceback

CASES = {}

RENAME_NOREPLACE, RENAME_EXCHANGE, RENAME_WHITEOUT = 1, 2, 4
KEEP_SIZE, PUNCH_HOLE, COLLAPSE_RANGE, ZERO_RANGE = 0x01, 0x02, 0x08, 0x10
AT_FDCWD, AT_SYMLINK_FOLLOW = -100, 0x400
UTIME_NOW, UTIME_OMIT = (1 << 30) - 1, (1 << 30) - 2
MIB = 1 << 20

libc = ctypes.CDLL(None, use_errno=True)


def case(*needs):
    """`needs` may name "kernel" (that driver), "root", and "shared" (--allow-other and --acl)."""

    def register(function):
        CASES[function.__name__.replace("_", " ")] = (function, needs)
        return function

    return register


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def rename2(old, new, flags):
    checked(libc.renameat2(AT_FDCWD, os.fsencode(old), AT_FDCWD, os.fsencode(new), flags))


def fallocate(fd, mode, offset, length):
    checked(libc.fallocate(fd, mode, ctypes.c_int64(offset), ctypes.c_int64(length)))


def link_descriptor(fd, path):
    checked(libc.linkat(AT_FDCWD, b"/proc/self/fd/%d" % fd, AT_FDCWD, os.fsencode(path), AT_SYMLINK_FOLLOW))


def utimens(path, atime, mtime):
    """Each time is a pair of seconds and nanoseconds."""
    checked(libc.utimensat(AT_FDCWD, os.fsencode(path), (ctypes.c_int64 * 4)(*atime, *mtime), 0))


def write(path, data=b"", mode=None):
    with open(path, "wb") as file:
        file.write(data)
    if mode is not None:
        os.chmod(path, mode)


def read(path):
    with open(path, "rb") as file:
        return file.read()


def create(path, flags=0):
    return os.open(path, os.O_RDWR | os.O_CREAT | flags, 0o644)


def permissions(path):
    return os.lstat(path).st_mode & 0o7777


def drop_pages(fd):
    """Makes the next read come from the daemon."""
    os.fsync(fd)
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)


def same(actual, expected):
    assert actual == expected, f"got {actual!r:.300}, expected {expected!r:.300}"


@contextlib.contextmanager
def fails(name):
    try:
        yield
    except OSError as error:
        assert error.errno == getattr(errno, name), f"got {errno.errorcode[error.errno]}, expected {name}"
    else:
        raise AssertionError(f"it succeeded, expected {name}")


@contextlib.contextmanager
def as_user(uid, gid=None, groups=()):
    """Root loses its capabilities for as long as its effective user is another."""
    original = os.getgroups()
    os.setgroups(groups)
    os.setegid(uid if gid is None else gid)
    os.seteuid(uid)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(0)
        os.setgroups(original)


def in_child(function):
    """Runs `function` in a process of its own, and gives its traceback or else an empty string."""
    reader, writer = os.pipe()
    pid = os.fork()
    if pid == 0:
        try:
            function()
        except BaseException:
            os.write(writer, traceback.format_exc().encode(errors="replace"))
        os._exit(0)
    os.close(writer)
    with os.fdopen(reader) as pipe:
        failure = pipe.read()
    status = os.waitpid(pid, 0)[1]
    return failure or (f"ended with status {status}" if status else "")
