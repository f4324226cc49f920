"""The error for a network that cannot be exported."""

from ..errors import InputError


class ExportError(InputError):
    """The argument has the form "<what, and where it is>: <the reason, and advice>"."""

    def __str__(self) -> str:
        return f"cannot export {self.args[0]}"
