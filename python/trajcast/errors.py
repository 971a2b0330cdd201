"""The one exception that bad input raises."""


class TrajCastError(Exception):
    """Bad input. The message gives the value, what was expected and the remedy."""
