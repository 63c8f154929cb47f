"""What the package raises and warns about."""


class DmvcError(ValueError):
    """Bad input. The message is one line that names the cause."""


class IncompleteError(DmvcError):
    """An output was written, as the user asked, although part of it is lost."""


class DmvcNotice(UserWarning):
    """The input was usable, but something of it was dropped or converted."""


def refuse(subject: str, **options: object) -> None:
    """Name the first of these options that was given, by its flag. subject: such as "the em codec" or "a clip"."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise DmvcError(f"the option --{name.replace('_', '-')} does not apply to {subject}")
