import array
import os
import signal
import tempfile
import unittest
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock
from uuid import uuid4

from bsfs import BSFSError, BSFSStorage


def process_of(storage: BSFSStorage) -> int:
    return storage._child._process.pid


class StorageTest(unittest.TestCase):
    def setUp(self) -> None:
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        environment = mock.patch.dict(os.environ, XDG_STATE_HOME=folder.name)
        environment.start()
        self.addCleanup(environment.stop)
        self.path = Path(folder.name) / "a $(b) ü.bsfs"
        self.key = os.urandom(32)

    @contextmanager
    def fails_with(self, code: str) -> Iterator[None]:
        with self.assertRaises(BSFSError) as caught:
            yield
        self.assertEqual(caught.exception.code, code, caught.exception)

    def test_files_outlive_the_storage_until_they_are_deleted(self) -> None:
        files = {uuid4(): os.urandom(size) for size in (0, 1, 1 << 20, (3 << 20) + 5)}
        doomed, numbers = uuid4(), array.array("i", range(9))
        with BSFSStorage(self.path, self.key) as storage:
            storage.write_file(str(doomed).upper(), memoryview(numbers))
            with ThreadPoolExecutor(4) as threads:
                list(threads.map(storage.write_file, files, files.values()))
        with BSFSStorage(str(self.path), self.key) as storage:
            self.assertEqual(storage.read_file(doomed), numbers.tobytes())
            storage.delete_file(doomed)
            self.assertEqual(storage.list_files(), sorted(files))
            self.assertEqual({uuid: storage.read_file(uuid) for uuid in files}, files)

    def test_a_refused_call_leaves_the_storage_usable_until_it_is_closed(self) -> None:
        wrong: Any = 5
        with BSFSStorage(self.path, self.key) as storage:
            with self.fails_with("ENOENT"):
                storage.read_file(uuid4())
            with self.fails_with("ENOENT"):
                storage.delete_file(uuid4())
            for uuid, data in (("no uuid", b""), (wrong, b""), (uuid4(), wrong)):
                with self.fails_with("INVALID_ARGUMENT"):
                    storage.write_file(uuid, data)
            self.assertEqual(storage.list_files(), [])
        storage.close()
        with self.fails_with("CLOSED"):
            storage.list_files()

    def test_opening_says_why_it_fails_and_changes_nothing(self) -> None:
        with self.fails_with("INVALID_ARGUMENT"):
            BSFSStorage(self.path, self.key[:31])
        with self.fails_with("UNAVAILABLE"):
            BSFSStorage(self.path, self.key, command=[str(self.path.parent / "missing")])
        self.assertFalse(self.path.exists())
        with BSFSStorage(self.path, self.key), self.fails_with("IN_USE"):
            BSFSStorage(self.path, self.key)
        before = self.path.stat().st_mtime_ns
        with self.fails_with("WRONG_KEY"):
            BSFSStorage(self.path, os.urandom(32))
        self.assertEqual(self.path.stat().st_mtime_ns, before)

    def test_the_key_is_in_no_argument_and_no_variable(self) -> None:
        seen = self.path.parent / "seen"
        main = Path(__file__).parents[2] / "dist" / "cli" / "main.js"
        spy = ["sh", "-c", '{ echo "$@"; env; } > "$0"; exec "$@"', str(seen), "node", str(main)]
        key = b"0123456789abcdefghijklmnopqrstuv"
        BSFSStorage(self.path, key, command=spy).close()
        self.assertIn(b"pipe", seen.read_bytes())
        for spelling in (key, key.hex().encode()):
            self.assertNotIn(spelling, seen.read_bytes())

    def test_a_written_file_survives_the_death_of_the_process(self) -> None:
        uuid = uuid4()
        storage = BSFSStorage(self.path, self.key)
        storage.write_file(uuid, b"durable")
        os.kill(process_of(storage), signal.SIGKILL)
        with self.fails_with("UNAVAILABLE"):
            storage.read_file(uuid)
        with BSFSStorage(self.path, self.key) as reopened:
            self.assertEqual(reopened.read_file(uuid), b"durable")

    def test_a_forgotten_storage_frees_its_blob(self) -> None:
        uuid = uuid4()
        BSFSStorage(self.path, self.key).write_file(uuid, b"x")
        with BSFSStorage(self.path, self.key) as storage:
            self.assertEqual(storage.list_files(), [uuid])
