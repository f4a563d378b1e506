from __future__ import annotations

import contextlib
import os
import threading
import weakref
from collections.abc import Iterable, Iterator, Sequence
from uuid import UUID

from ._child import MAX_PAYLOAD, Child, Frame
from ._errors import BSFSError

_KEY_SIZE = 32


class BSFSStorage:
    """An open blob. It is created if there is none at ``path``.

    ``master_key`` is the 32 bytes that open the blob. ``command`` is how to run ``bsfs``, if that is not on
    ``PATH``. Threads may share one storage; their calls take turns.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        master_key: bytes | bytearray | memoryview,
        *,
        command: Sequence[str] | None = None,
    ) -> None:
        key = _as_bytes(master_key, "master_key")
        if len(key) != _KEY_SIZE:
            raise BSFSError("INVALID_ARGUMENT", f"master_key must be {_KEY_SIZE} bytes, not {len(key)}")
        if not isinstance(path, (str, os.PathLike)) or "\0" in os.fsdecode(path):
            raise BSFSError("INVALID_ARGUMENT", "path must be a str or a Path")
        self._lock = threading.Lock()
        self._child = Child(os.fsdecode(path), [command] if isinstance(command, str) else command)
        close_quietly = weakref.finalize(self, _close_quietly, self._child)
        try:
            self._request([(b"K", key)])
        except BaseException:
            close_quietly()
            raise

    def write_file(self, uuid: UUID | str, data: bytes | bytearray | memoryview) -> None:
        """Creates or replaces a file atomically. It is durable when this returns."""
        self._request(_write_frames(_as_id(uuid), _as_bytes(data, "data")))

    def read_file(self, uuid: UUID | str) -> bytes:
        """Returns a file's content. Fails with ``ENOENT`` if there is no such file."""
        return b"".join(self._request([(b"R", _as_id(uuid))]))

    def delete_file(self, uuid: UUID | str) -> None:
        """Fails with ``ENOENT``, or with ``EBUSY`` for a file that still has a name in a folder."""
        self._request([(b"X", _as_id(uuid))])

    def list_files(self) -> list[UUID]:
        """Returns the ids of all regular files, in order."""
        return [UUID(text.decode()) for text in self._request([(b"L", b"")])]

    def close(self) -> None:
        """Returns once the blob is free for others. It is safe to repeat."""
        with self._lock:
            self._child.close()

    def __enter__(self) -> BSFSStorage:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _request(self, frames: Iterable[Frame]) -> list[bytes]:
        with self._lock:
            return self._child.request(frames)


def _close_quietly(child: Child) -> None:
    with contextlib.suppress(BSFSError):
        child.close()


def _write_frames(file_id: bytes, data: memoryview) -> Iterator[Frame]:
    yield b"W", file_id
    for start in range(0, len(data), MAX_PAYLOAD):
        yield b"D", data[start:start + MAX_PAYLOAD]
    yield b"E", b""


def _as_id(uuid: object) -> bytes:
    if isinstance(uuid, (UUID, str)):
        with contextlib.suppress(ValueError):
            return str(UUID(str(uuid))).encode()
    raise BSFSError("INVALID_ARGUMENT", "a file's id must be a uuid.UUID, or one written as text")


def _as_bytes(data: object, name: str) -> memoryview:
    if not isinstance(data, (bytes, bytearray, memoryview)):
        raise BSFSError("INVALID_ARGUMENT", f"{name} must be bytes, not {type(data).__name__}")
    view = memoryview(data)
    return view.cast("B") if view.c_contiguous and view.nbytes > 0 else memoryview(view.tobytes())
