class BSFSError(Exception):
    """Every failure of BSFS. ``code`` is stable, such as ``"ENOENT"`` or ``"WRONG_KEY"``."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return self.message
