"""Errors whose text is written for the person at the rig: the cause, then the remedy."""


class RigstreamError(Exception):
    """The base of every error that rigstream raises on purpose."""

    exit_code = 1


class FormatError(RigstreamError):
    """A file is not what its reader expects."""


class Malformed(RigstreamError):
    """A message or a value breaks the protocol's rules or limits."""


class Unreachable(RigstreamError):
    """The rig did not answer."""


class Refused(RigstreamError):
    """The rig, or one of its services, answered no."""
