"""The one exception that users see."""


class GnssrxError(Exception):
    """Bad input or an impossible request. The message names the cause and the cure."""
