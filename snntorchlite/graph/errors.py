"""The errors that tracing raises."""


class TraceError(ValueError):
    """A module cannot be traced.

    The message has the form "<operation and location>: <reason and advice>", so that a caller can
    put "cannot <verb> " in front of it.
    """


class UnsupportedCallError(Exception):
    """One call to torch cannot be expressed as a node.

    The message says why and what to do. The recorder catches it, and adds the call's location to
    make a `TraceError`.
    """
