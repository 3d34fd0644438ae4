"""The exceptions that the package raises on purpose."""


class InputError(ValueError):
    """A case, a data set or an argument cannot be used. Raised on every rank; exit status 2."""


def require(condition: object, message: str) -> None:
    """Raises InputError(message) unless the condition holds."""
    if not condition:
        raise InputError(message)
