"""The errors and warnings that users are meant to see."""


class InputError(ValueError):
    """Input that cannot be used. The message names the file, the place, the cause and the cure."""


class FitError(RuntimeError):
    """No model could be fitted. The message gives each one's cause."""


class DataWarning(UserWarning):
    """Some of the input was set aside, averaged or replaced. The message says how much and why."""


class ConvergenceWarning(UserWarning):
    """A fit's draws cannot be trusted to represent its posterior."""
