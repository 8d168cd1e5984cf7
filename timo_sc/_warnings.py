"""The classes of this package's warnings, so that users can filter each kind on its own."""


class TimoWarning(UserWarning):
    """Any warning of timo_sc."""


class InputWarning(TimoWarning):
    """The data or the arguments may not mean what they were taken for."""


class ConvergenceWarning(TimoWarning):
    """The solver stopped before it reached its tolerance."""


class ModelWarning(TimoWarning):
    """The model's assumptions, and not the data, may have decided a result."""


class SamplingWarning(TimoWarning):
    """There are too few cells, clones or samples for an interval or a test."""
