"""Times, modes, extended attributes and space."""

import os
import time

from harness import MIB, UTIME_NOW, UTIME_OMIT, case, create, drop_pages, fails, permissions, read, same
from harness import utimens, write

BILLION = 10**9


def times(path):
    status = os.lstat(path)
    return status.st_atime_ns, status.st_mtime_ns


@case()
def each_time_is_set_on_its_own():
    write("file")
    utimens("file", (1000, 0), (2000, 0))
    utimens("file", (0, UTIME_OMIT), (3000, 0))
    same(times("file"), (1000 * BILLION, 3000 * BILLION))
    utimens("file", (0, UTIME_NOW), (0, UTIME_OMIT))
    same(times("file")[1], 3000 * BILLION)
    assert abs(os.stat("file").st_atime - time.time()) < 60


@case("kernel")
def times_keep_nanoseconds_from_before_1970_to_beyond_2300():
    os.symlink("nowhere", "link")
    wanted = (-2_000_000_000 * BILLION + 1, 11_000_000_000 * BILLION + 999_999_999)
    os.utime("link", ns=wanted, follow_symlinks=False)
    same(times("link"), wanted)


@case()
def changes_move_the_right_times():
    os.mkdir("folder")
    write("folder/file", b"data")
    for change, path, moves_mtime in [
        (lambda: os.pwrite(create("folder/file"), b"x", 0), "folder/file", True),
        (lambda: os.truncate("folder/file", 2), "folder/file", True),
        (lambda: os.chmod("folder/file", 0o600), "folder/file", False),
        (lambda: os.setxattr("folder/file", "user.a", b"b"), "folder/file", False),
        (lambda: os.link("folder/file", "link"), "folder/file", False),
        (lambda: os.unlink("link"), "folder/file", False),
        (lambda: write("folder/new"), "folder", True),
        (lambda: os.rename("folder/new", "moved"), "folder", True),
        (lambda: os.unlink("folder/file"), "folder", True),
    ]:
        os.utime(path, (1000, 1000))
        before = os.stat(path)
        time.sleep(0.02)
        change()
        after = os.stat(path)
        same((after.st_mtime != 1000, after.st_ctime_ns > before.st_ctime_ns), (moves_mtime, True))


@case()
def reading_moves_no_time():
    write("file", b"data")
    os.utime("file", (1000, 2000))
    drop_pages(create("file"))
    same((read("file"), times("file")), (b"data", (1000 * BILLION, 2000 * BILLION)))


@case()
def modes_follow_the_umask_and_chmod():
    os.umask(0o027)
    write("file")
    os.mkdir("folder")
    same((permissions("file"), permissions("folder")), (0o640, 0o750))
    os.chmod("file", 0o7531)
    same(permissions("file"), 0o7531)


@case()
def extended_attributes_hold_up_to_64_KiB():
    write("file")
    values = {"user.empty": b"", "user.large": os.urandom(65536), "user." + "n" * 250: b"\0\xff"}
    for name, value in values.items():
        os.setxattr("file", name, value)
    same({name: os.getxattr("file", name) for name in os.listxattr("file")}, values)
    os.setxattr("file", "user.large", b"small now")
    same(os.getxattr("file", "user.large"), b"small now")
    with fails("E2BIG"):
        os.setxattr("file", "user.large", bytes(65537))


@case()
def extended_attributes_fail_with_the_right_errors():
    write("file")
    os.setxattr("file", "user.a", b"1", os.XATTR_CREATE)
    with fails("EEXIST"):
        os.setxattr("file", "user.a", b"2", os.XATTR_CREATE)
    with fails("ENODATA"):
        os.setxattr("file", "user.b", b"2", os.XATTR_REPLACE)
    with fails("EOPNOTSUPP"):
        os.setxattr("file", "unknown.a", b"2")
    os.removexattr("file", "user.a")
    for attempt in (os.getxattr, os.removexattr):
        with fails("ENODATA"):
            attempt("file", "user.a")


@case()
def du_counts_data_and_not_holes():
    fd = create("sparse")
    os.pwrite(fd, os.urandom(MIB), 100 * MIB)
    same((os.fstat(fd).st_size, os.fstat(fd).st_blocks * 512), (101 * MIB, MIB))


@case()
def df_follows_what_is_stored():
    def used():
        usage = os.statvfs(".")
        return (usage.f_blocks - usage.f_bfree) * usage.f_frsize

    before = used()
    fd = create("file")
    os.write(fd, os.urandom(32 * MIB))
    os.fsync(fd)
    assert 24 * MIB < used() - before < 40 * MIB, used() - before


@case("root")
def nobody_but_the_owner_gets_in():
    write("file", b"data", mode=0o666)
    os.setresuid(1000, 1000, 1000)
    for attempt, path in [(read, "file"), (os.listdir, "."), (write, "new")]:
        with fails("EACCES"):
            attempt(path)
