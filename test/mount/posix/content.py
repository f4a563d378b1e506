"""Reading, writing, holes, mappings and locks."""

import fcntl
import mmap
import os
import shutil
import subprocess

from harness import COLLAPSE_RANGE, KEEP_SIZE, MIB, PUNCH_HOLE, ZERO_RANGE, case, create, drop_pages, fails
from harness import fallocate, in_child, read, same, write


def stored(fd):
    drop_pages(fd)
    return os.pread(fd, os.fstat(fd).st_size + 1, 0)


@case()
def overwrites_land_at_any_byte():
    expected = bytearray(os.urandom(3 * MIB + 17))
    fd = create("file")
    os.write(fd, expected)
    for offset, length in [(0, 1), (4095, 2), (MIB - 7, MIB + 13), (3 * MIB, 100)]:
        expected[offset:offset + length] = patch = os.urandom(length)
        os.pwrite(fd, patch, offset)
    same(stored(fd), expected)


@case()
def growing_after_a_truncation_gives_zeros():
    fd = create("file")
    os.write(fd, b"x" * 100_000)
    os.ftruncate(fd, 10)
    os.ftruncate(fd, 50_000)
    same(stored(fd), b"x" * 10 + bytes(49_990))


@case()
def opening_can_truncate():
    write("file", b"old content")
    fd = create("file", os.O_TRUNC)
    os.write(fd, b"new")
    same(stored(fd), b"new")


@case()
def appends_from_several_descriptors_never_overlap():
    first, second = create("log", os.O_APPEND), create("log", os.O_APPEND)
    for _ in range(100):
        os.write(first, b"one ")
        os.write(second, b"two ")
    same(stored(first), b"one two " * 100)


@case()
def direct_io_agrees_with_the_page_cache():
    write("file", b"a" * 3 * MIB)
    fd = create("file", os.O_DIRECT)
    aligned = mmap.mmap(-1, 2 * MIB)
    aligned.write(b"b" * 2 * MIB)
    os.pwrite(fd, aligned, 4096)
    same(read("file"), b"a" * 4096 + b"b" * 2 * MIB + b"a" * (MIB - 4096))
    same((os.preadv(fd, [aligned], 2 * MIB), aligned[4095:4097]), (MIB, b"ba"))


@case()
def a_file_can_be_16_TiB_long():
    fd = create("file")
    os.pwrite(fd, b"far", 1 << 44)
    drop_pages(fd)
    same((os.fstat(fd).st_size, os.pread(fd, 9, (1 << 44) - 1)), ((1 << 44) + 3, b"\0far"))
    with fails("EFBIG"):
        os.ftruncate(fd, 1 << 62)


@case()
def a_shared_mapping_is_shared_and_stored():
    fd = create("file")
    os.ftruncate(fd, 10_000)
    with mmap.mmap(fd, 10_000) as mapping:
        same(in_child(lambda: mapping.__setitem__(slice(4094, 4099), b"child")), "")
        os.pwrite(fd, b"call", 0)
        same((mapping[:4], os.pread(fd, 5, 4094)), (b"call", b"child"))
    same(stored(fd), b"call" + bytes(4090) + b"child" + bytes(5901))


@case()
def flock_and_fcntl_locks_exclude_others():
    fd = create("file")
    fcntl.flock(fd, fcntl.LOCK_EX)
    fcntl.lockf(fd, fcntl.LOCK_EX, 10)

    def contend():
        other = create("file")
        with fails("EAGAIN"):
            fcntl.flock(other, fcntl.LOCK_SH | fcntl.LOCK_NB)
        with fails("EAGAIN"):
            fcntl.lockf(other, fcntl.LOCK_SH | fcntl.LOCK_NB, 1, 9)
        fcntl.lockf(other, fcntl.LOCK_EX | fcntl.LOCK_NB, 10, 10)

    same(in_child(contend), "")
    os.close(fd)
    fcntl.flock(create("file"), fcntl.LOCK_EX)


@case()
def programs_run():
    shutil.copy(shutil.which("echo"), "echo")
    write("script", b"#!/bin/sh\n./echo ran\n", mode=0o755)
    same(subprocess.check_output("./script"), b"ran\n")
    os.chmod("script", 0o644)
    with fails("EACCES"):
        subprocess.run("./script")


@case("kernel")
def fallocate_extends_punches_and_zeroes():
    fd = create("file")
    os.write(fd, b"x" * 100)
    fallocate(fd, KEEP_SIZE, 0, 1000)
    fallocate(fd, PUNCH_HOLE | KEEP_SIZE, 10, 20)
    same(stored(fd), b"x" * 10 + bytes(20) + b"x" * 70)
    fallocate(fd, ZERO_RANGE, 90, 30)
    fallocate(fd, 0, 0, 150)
    same(stored(fd), b"x" * 10 + bytes(20) + b"x" * 60 + bytes(60))
    with fails("EOPNOTSUPP"):
        fallocate(fd, COLLAPSE_RANGE, 0, 4096)


@case("kernel")
def fallocate_refuses_what_cannot_fit():
    with fails("ENOSPC"):
        fallocate(create("file"), 0, 0, 1 << 51)


@case("kernel")
def a_punched_hole_frees_its_blocks_and_can_be_sought():
    fd = create("file")
    for offset in range(0, 3 * MIB, 16384):
        os.pwrite(fd, os.urandom(16384), 3 * MIB - 16384 - offset)
    fallocate(fd, PUNCH_HOLE | KEEP_SIZE, MIB, MIB)
    same(os.fstat(fd).st_blocks * 512, 2 * MIB)
    same([os.lseek(fd, at, os.SEEK_HOLE) for at in (0, MIB + 1, 2 * MIB)], [MIB, MIB + 1, 3 * MIB])
    same([os.lseek(fd, at, os.SEEK_DATA) for at in (5, MIB)], [5, 2 * MIB])
    os.ftruncate(fd, 4 * MIB)
    for offset, whence in [(3 * MIB, os.SEEK_DATA), (4 * MIB, os.SEEK_HOLE), (-1, os.SEEK_DATA)]:
        with fails("ENXIO"):
            os.lseek(fd, offset, whence)


@case()
def a_copied_range_is_independent_of_its_source():
    data = os.urandom(300_000)
    source, copy = create("source"), create("copy")
    os.write(source, data)
    done = 0
    while count := os.copy_file_range(source, copy, MIB, 1001 + done, 7 + done):
        done += count
    os.pwrite(source, b"changed", 5000)
    os.pwrite(copy, b"too", 0)
    same(stored(copy), b"too" + bytes(4) + data[1001:])
    same(stored(source), data[:5000] + b"changed" + data[5007:])
