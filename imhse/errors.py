"""The exceptions imhse raises for a user's mistake. Each message names the cause, the place and the remedy."""


class ImhseError(ValueError):
    """Bad input or usage. The command line prints the message and exits with status 2."""


class ExpressionError(ImhseError):
    """An expression cannot be parsed or traced."""


class ModelError(ImhseError):
    """A model is incomplete or contradicts itself."""


class LogError(ImhseError):
    """A log cannot be read without guessing."""


class CheckpointError(ImhseError):
    """A checkpoint is damaged, or belongs to another model."""
