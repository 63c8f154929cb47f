"""What the package raises and warns about."""

import copy
import re
import warnings


class DmvcError(ValueError):
    """Bad input. The message is one line that names the cause."""


class DamagedError(DmvcError):
    """The fault lies in one stream, and not in what the caller gave with it."""


class ShortfallError(DmvcError):
    """A budgeted stream holds too little parity. `request` asks its camera for the rest: see `reply`."""

    def __init__(self, message: str, request: bytes = b"") -> None:
        super().__init__(message)
        self.request = request


class IncompleteError(DmvcError):
    """An output was written, as the user asked, although part of it is lost."""


class DmvcNotice(UserWarning):
    """The input was usable, but something of it was dropped or converted."""


def refuse(subject: str, **options: object) -> None:
    """Refuse the first of these options that is set, by its flag. subject: such as "a clip"."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise DmvcError(f"the option --{name.replace('_', '-')} does not apply to {subject}")


def damaged(reason: str) -> DamagedError:
    return DamagedError(f"the stream is damaged: {reason}")


def notice(message: str) -> None:
    """Warn that something of the input was dropped or converted. The command prints it as a note."""
    warnings.warn(message, DmvcNotice, stacklevel=3)


def reworded(error: DmvcError, message: str) -> DmvcError:
    """Copy an error with another message. The copy has no traceback, and so keeps no tensor alive."""
    (found := copy.copy(error)).args = (message,)
    return found


def with_name(name: str, error: DmvcError) -> DmvcError:
    """Return a new error that names the stream."""
    named = re.search(rf"(^| ){re.escape(name)}[: ]", str(error))
    return reworded(error, str(error) if named else f"{name}: {error}")
