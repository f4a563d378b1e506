"""`differential.py MOUNT PLAIN SEED COUNT DRIVER` makes the same random calls in both and compares."""

import errno
import hashlib
import mmap
import os
import random
import stat
import sys

from harness import KEEP_SIZE, PUNCH_HOLE, RENAME_EXCHANGE, RENAME_NOREPLACE, fallocate, link_descriptor, read
from harness import rename2

mount, plain, seed, count, driver = sys.argv[1:]
dice = random.Random(seed)
NAMES = [b"a", b"b", b"c", "\u00e9".encode()] + ([b"\xff\xfe"] if driver == "kernel" else [])
SLOTS = 6
NOT_OPEN = 999


class Side:
    """One folder and the files that are open in it."""

    def __init__(self, folder):
        self.folder = folder
        self.descriptors = [NOT_OPEN] * SLOTS

    def open(self, slot, path, flags):
        fd = os.open(path, flags, 0o666)
        if self.descriptors[slot] != NOT_OPEN:
            os.close(self.descriptors[slot])
        self.descriptors[slot] = fd

    def may_remove_folder(self, call, *paths):
        """libfuse loses a removed file that is still open once its folder is removed too."""
        for slot, fd in enumerate(self.descriptors):
            if driver != "kernel" and fd != NOT_OPEN and os.fstat(fd).st_nlink == 0:
                os.close(fd)
                self.descriptors[slot] = NOT_OPEN
        call(*paths)

    def outcome(self, call):
        os.chdir(self.folder)
        try:
            return call(self)
        except OSError as error:
            return errno.errorcode[error.errno]


def describe(status):
    size = None if stat.S_ISDIR(status.st_mode) else status.st_size
    return oct(status.st_mode), status.st_nlink, status.st_uid, status.st_gid, size


def xattrs(path):
    names = [name for name in os.listxattr(path, follow_symlinks=False) if name.startswith("user.")]
    return {name: os.getxattr(path, name, follow_symlinks=False) for name in names}


def tree(path=b".", inodes=None):
    """Hard links show as the first path that had their inode number."""
    inodes = {} if inodes is None else inodes
    status = os.lstat(path)
    content = os.readlink(path) if stat.S_ISLNK(status.st_mode) else None
    if stat.S_ISREG(status.st_mode):
        content = hashlib.sha256(read(path)).hexdigest()
    yield path, describe(status), inodes.setdefault(status.st_ino, path), content, xattrs(path)
    for name in sorted(os.listdir(path)) if stat.S_ISDIR(status.st_mode) else []:
        yield from tree(path + b"/" + name, inodes)


def write_mapped(fd, offset, data):
    if os.fstat(fd).st_size < offset + len(data) or not data:
        return None
    with mmap.mmap(fd, 0) as mapping:
        mapping[offset:offset + len(data)] = data


def copy_range(side, source_slot, slot, length, source_offset, offset):
    source, target = side.descriptors[source_slot], side.descriptors[slot]
    done = 0
    while copied := os.copy_file_range(source, target, length - done, source_offset + done, offset + done):
        done += copied
    return done


def set_and_get_mtime(path, seconds):
    os.utime(path, (seconds, seconds), follow_symlinks=False)
    return os.lstat(path).st_mtime_ns


def random_call():
    """A description, and a function of a side. Links point only downwards, so no call leaves its folder."""
    path, other = (b"/".join(dice.choices(NAMES, k=dice.choice([1, 1, 1, 2, 2, 3]))) for _ in range(2))
    slot, second = dice.randrange(SLOTS), dice.randrange(SLOTS)
    offset, position, length = (dice.randrange(dice.choice([10, 5000, 70_000, 1_500_000])) for _ in range(3))
    data = dice.randbytes(length) if dice.random() < 0.9 else bytes(length)
    flags = os.O_RDWR | dice.choice([0, os.O_CREAT, os.O_CREAT | os.O_EXCL, os.O_TRUNC, os.O_APPEND])
    pick, attribute = dice.randrange(6), f"user.{dice.randrange(3)}"
    calls = {
        "open": (5, lambda side: side.open(slot, path, flags)),
        "write": (6, lambda side: os.pwrite(side.descriptors[slot], data, offset)),
        "read": (4, lambda side: os.pread(side.descriptors[slot], length, offset)),
        "ftruncate": (1, lambda side: os.ftruncate(side.descriptors[slot], offset)),
        "fstat": (1, lambda side: describe(os.fstat(side.descriptors[slot]))),
        "evict": (2, lambda side: os.posix_fadvise(side.descriptors[slot], 0, 0, os.POSIX_FADV_DONTNEED)),
        "fsync": (0.1, lambda side: os.fsync(side.descriptors[slot])),
        "truncate": (1, lambda _: os.truncate(path, offset)),
        "mkdir": (3, lambda _: os.mkdir(path)),
        "rmdir": (2, lambda side: side.may_remove_folder(os.rmdir, path)),
        "unlink": (3, lambda _: os.unlink(path)),
        "rename": (3, lambda side: side.may_remove_folder(os.rename, path, other)),
        "symlink": (0.5, lambda _: os.symlink(other, path)),
        "stat": (2, lambda _: describe(os.stat(path))),
        "list": (1, lambda _: sorted(os.listdir(path))),
        "chmod": (1, lambda _: os.chmod(path, 0o700 | offset & 0o1077)),
        "utime": (1, lambda _: set_and_get_mtime(path, offset)),
        "setxattr": (1, lambda _: os.setxattr(path, attribute, data[:200], pick % 3)),
        "removexattr": (0.5, lambda _: os.removexattr(path, attribute)),
        "xattrs": (1, lambda _: xattrs(path)),
    }
    if driver == "kernel":
        mode = [0, KEEP_SIZE, PUNCH_HOLE | KEEP_SIZE][pick % 3]
        calls |= {
            "link": (2, lambda _: os.link(path, other, follow_symlinks=False)),
            "rename2": (2, lambda _: rename2(path, other, [RENAME_NOREPLACE, RENAME_EXCHANGE][pick % 2])),
            "tmpfile": (0.3, lambda side: side.open(slot, b".", os.O_TMPFILE | os.O_RDWR)),
            "flink": (0.5, lambda side: link_descriptor(side.descriptors[slot], path)),
            "fallocate": (2, lambda side: fallocate(side.descriptors[slot], mode, offset, length)),
            "mmap": (1, lambda side: write_mapped(side.descriptors[slot], offset, data[:9000])),
            "copy": (2, lambda side: copy_range(side, slot, second, length, position, offset)),
        }
    (name,) = dice.choices(list(calls), [weight for weight, _ in calls.values()])
    return f"{name} {path} {other} {slot=} {offset=} {length=} {pick=}", calls[name][1]


def compare(description, call):
    ours, theirs = (side.outcome(call) for side in sides)
    if ours != theirs:
        sys.exit(f"seed {seed}, {description}:\nmount: {ours!r:.2000}\nplain: {theirs!r:.2000}")
    return not isinstance(ours, str)


sides = [Side(mount), Side(plain)]
assert compare("the trees at the start", lambda _: list(tree()))
successes = sum(compare(*random_call()) for _ in range(int(count)))
assert compare("the trees at the end", lambda _: list(tree()))
print(successes)
