"""The flight software: embedded models, predictors, control laws, allocation and modes."""
