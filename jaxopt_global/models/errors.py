"""Why a model is refused."""

LARGEST_SIZE = 1000  # variables plus rows, since the methods are dense


class ModelError(ValueError):
    """It is not a model that can be solved, or does not state one beyond doubt."""

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message)
        self.line = line
        self.byte: int | None = None  # in a binary file


def unsupported(feature: str, line: int | None = None) -> ModelError:
    return ModelError(f"{feature} cannot be solved", line)


def check_size(variables: int, rows: int, line: int | None = None) -> None:
    if variables + rows > LARGEST_SIZE:
        raise ModelError(f"too many variables and rows; the limit is {LARGEST_SIZE} together", line)
