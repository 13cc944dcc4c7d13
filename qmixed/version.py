"""The version, which the build and stored fits both read."""

__version__ = "0.4.0"
