"""The failures that commands report as a message, without a traceback."""


class InputError(ValueError):
    """A setting, file or argument is wrong. A command then exits with status 2.

    Args:
      message: names the cause and the fix.

    >>> try:
    ...     floq_tf.Agent(discount=1)
    ... except floq_tf.InputError as error:
    ...     print(error)
    Agent.discount = 1: it should be less than 1.
    """

    def __init__(self, message: str):
        super().__init__(message)
        self.message = message  # gin appends its call stack to str(error).


class RunError(RuntimeError):
    """Valid work could not go on: training diverged, or the disk is full.

    A command then exits with status 1. A run folder keeps its earlier checkpoints.

    >>> issubclass(floq_tf.RunError, RuntimeError)
    True
    """


def one_line(text: str) -> str:
    """Without line breaks, a terminal's control codes, or bytes that are not text."""
    return "".join(character if character.isprintable() else " " for character in text)
