"""The flight software: embedded models, predictors, control laws, allocation and modes."""

__all__: list[str] = []
