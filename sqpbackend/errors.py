"""The errors that bad input raises."""


class ModelError(ValueError):
    """The model, its data or its distribution cannot be solved as given."""


class OptionError(ValueError):
    """An option is unknown or has a value it cannot take."""
