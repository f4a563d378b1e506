"""Names, links, folders and rename."""

import os
import socket
import stat

from harness import RENAME_EXCHANGE, RENAME_NOREPLACE, case, create, drop_pages, fails, link_descriptor
from harness import read, rename2, same, write


@case()
def names_are_never_normalised_or_folded():
    names = ["caf\u00e9", "cafe\u0301", "CAF\u00c9", " ", "a\nb", "-", "...", "\\", ".bsfs"]
    for name in names:
        write(name.encode(), name.encode())
    same(sorted(os.listdir(b".")), sorted(name.encode() for name in names))
    same([read(name.encode()).decode() for name in names], names)


@case("kernel")
def names_and_link_targets_hold_any_bytes():
    names = [b"caf\xe9", b"caf\xe8", bytes(byte for byte in range(1, 256) if byte != ord("/"))]
    for name in names:
        os.symlink(name, name)
    same(sorted(os.listdir(b".")), sorted(names))
    same([os.readlink(name) for name in names], names)


@case()
def a_name_has_at_most_255_bytes():
    write("n" * 255)
    for attempt in (write, os.mkdir, os.stat, os.unlink, lambda name: os.rename("n" * 255, name)):
        with fails("ENAMETOOLONG"):
            attempt("n" * 256)
    same(os.statvfs(".").f_namemax, 255)


@case()
def a_symbolic_link_holds_4095_bytes():
    os.symlink("t" * 4095, "link")
    same((os.readlink("link"), os.lstat("link").st_size), ("t" * 4095, 4095))


@case()
def making_and_removing_fail_with_the_right_errors():
    os.makedirs("folder/inner")
    write("file")
    for error, attempt, path in [
        ("EEXIST", os.mkdir, "file"),
        ("EEXIST", lambda path: create(path, os.O_EXCL), "file"),
        ("ENOENT", os.unlink, "missing"),
        ("ENOTDIR", os.rmdir, "file"),
        ("ENOTDIR", write, "file/below"),
        ("EISDIR", os.unlink, "folder"),
        ("ENOTEMPTY", os.rmdir, "folder"),
        ("EPERM", lambda path: os.link(path, "second"), "folder"),
    ]:
        with fails(error):
            attempt(path)


@case()
def hard_links_agree_at_once():
    write("a", b"one")
    os.link("a", "b")
    same((os.stat("a").st_nlink, os.stat("a").st_ino), (2, os.stat("b").st_ino))
    write("b", b"two and more", mode=0o600)
    same((read("a"), os.stat("a").st_mode & 0o777), (b"two and more", 0o600))
    os.unlink("a")
    same((read("b"), os.stat("b").st_nlink), (b"two and more", 1))


@case()
def a_folder_counts_its_subfolders():
    os.makedirs("a/x")
    os.makedirs("a/y")
    os.mkdir("b")
    os.rename("a/x", "b/x")
    os.rename("b/x", "a/y")
    same([os.stat(path).st_nlink for path in ("a", "b", "a/y")], [3, 2, 2])
    same(os.stat("a/y/..").st_ino, os.stat("a").st_ino)


@case()
def a_file_stays_usable_after_unlink():
    fd = create("file")
    os.write(fd, b"before")
    os.unlink("file")
    os.write(fd, b" and after")
    os.fchmod(fd, 0o600)
    drop_pages(fd)
    same((os.pread(fd, 99, 0), os.fstat(fd).st_nlink, os.listdir(".")), (b"before and after", 0, []))


@case()
def a_file_stays_usable_after_another_takes_its_name():
    write("file", b"old")
    fd = os.open("file", os.O_RDONLY)
    write("draft", b"new")
    os.rename("draft", "file")
    drop_pages(fd)
    same((os.read(fd, 9), read("file")), (b"old", b"new"))


@case()
def nothing_can_be_made_in_a_removed_folder():
    os.mkdir("gone")
    fd = os.open("gone", os.O_RDONLY)
    os.rmdir("gone")
    with fails("ENOENT"):
        os.mkdir("inner", dir_fd=fd)


@case()
def rename_follows_the_rules():
    os.makedirs("full/inner")
    os.mkdir("empty")
    write("file")
    for error, old, new in [
        ("EISDIR", "file", "empty"),
        ("ENOTDIR", "empty", "file"),
        ("ENOTEMPTY", "empty", "full"),
        ("ENOTEMPTY", "full/inner", "full"),
        ("EINVAL", "full", "full/inner/below"),
        ("ENOENT", "missing", "file"),
    ]:
        with fails(error):
            os.rename(old, new)
    inode = os.stat("full").st_ino
    os.rename("full", "empty")
    same((os.stat("empty").st_ino, os.listdir("empty")), (inode, ["inner"]))


@case()
def rename_between_links_of_one_file_keeps_both():
    write("a")
    os.link("a", "b")
    os.rename("a", "b")
    same(sorted(os.listdir(".")), ["a", "b"])


@case("kernel")
def rename_can_refuse_to_replace_and_can_exchange():
    os.makedirs("a/folder")
    os.mkdir("b")
    write("b/file", b"data")
    with fails("EEXIST"):
        rename2("b/file", "a/folder", RENAME_NOREPLACE)
    with fails("ENOENT"):
        rename2("b/file", "missing", RENAME_EXCHANGE)
    rename2("a/folder", "b/file", RENAME_EXCHANGE)
    rename2("a/folder", "a/moved", RENAME_NOREPLACE)
    same((read("a/moved"), os.listdir("b/file")), (b"data", []))
    same((os.stat("a").st_nlink, os.stat("b").st_nlink), (2, 3))


@case("kernel")
def an_unnamed_file_can_be_linked():
    fd = os.open(".", os.O_TMPFILE | os.O_RDWR, 0o666)
    os.write(fd, b"draft")
    same((os.fstat(fd).st_nlink, os.listdir(".")), (0, []))
    link_descriptor(fd, "named")
    drop_pages(fd)
    os.close(fd)
    same((read("named"), os.stat("named").st_nlink, os.stat("named").st_mode), (b"draft", 1, 0o100644))


@case()
def fifos_and_sockets_work():
    os.mkfifo("fifo")
    fd = os.open("fifo", os.O_RDWR)
    os.write(fd, b"piped")
    server, client = (socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) for _ in range(2))
    server.bind("socket")
    client.sendto(b"sent", "socket")
    same((os.read(fd, 9), server.recv(9)), (b"piped", b"sent"))
    same([stat.S_IFMT(os.stat(name).st_mode) for name in ("fifo", "socket")], [stat.S_IFIFO, stat.S_IFSOCK])


@case("root")
def device_nodes_keep_their_numbers():
    for kind, device in [(stat.S_IFCHR, os.makedev(1, 3)), (stat.S_IFBLK, os.makedev(4000, 500_000))]:
        os.mknod(str(kind), kind | 0o600, device)
        same((os.stat(str(kind)).st_mode, os.stat(str(kind)).st_rdev), (kind | 0o600, device))


@case()
def a_listing_gives_types_and_inode_numbers():
    os.mkdir("folder")
    write("file")
    os.symlink("folder", "link")
    listed = {e.name: (e.inode(), e.is_dir(follow_symlinks=False), e.is_symlink()) for e in os.scandir(".")}
    same(listed, {name: (os.lstat(name).st_ino, name == "folder", name == "link") for name in listed})
    same(sorted(listed), ["file", "folder", "link"])


@case()
def a_listing_gives_each_lasting_entry_once_while_others_come_and_go():
    lasting = [f"lasting-{i}-{'x' * 100}" for i in range(500)]
    for i, name in enumerate(lasting):
        os.mknod(name)
        os.mknod(f"passing-{i}")
    seen = []
    for entry in os.scandir("."):
        if entry.name.startswith("lasting"):
            os.unlink(f"passing-{499 - len(seen)}")
            os.mknod(f"new-{len(seen)}")
            seen.append(entry.name)
    same(sorted(seen), sorted(lasting))


@case()
def a_listing_ends_although_every_entry_is_renamed_on_the_way():
    for i in range(400):
        os.mknod(f"{i}-{'x' * 200}")
    for count, entry in enumerate(os.scandir(".")):
        assert count < 2000, "the listing does not end"
        os.rename(entry.name, "away")
        os.rename("away", entry.name)
