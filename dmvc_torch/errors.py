"""What the package raises and warns about."""


class DmvcError(ValueError):
    """Bad input. The message is one line that names the cause."""


class IncompleteError(DmvcError):
    """An output was written, as the user asked, although part of it is lost."""


class DmvcNotice(UserWarning):
    """The input was usable, but something of it was dropped or converted."""
