"""Encrypted files by UUID in a BSFS blob. Needs the ``bsfs`` command."""

from ._errors import BSFSError
from ._storage import BSFSStorage

__all__ = ["BSFSError", "BSFSStorage"]
