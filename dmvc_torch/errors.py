"""What the package raises and warns about."""

import warnings


class DmvcError(ValueError):
    """Bad input. The message is one line that names the cause."""


class DamagedError(DmvcError):
    """The fault lies in one stream, and not in what the caller gave with it."""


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
