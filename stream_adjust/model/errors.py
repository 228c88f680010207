"""The errors that a user can act on. Each message names its cause."""

import os
import shlex


class StreamAdjustError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(StreamAdjustError, ValueError):
    """A file, message or epoch is refused. The state is as it was."""


class ConfigError(StreamAdjustError, ValueError):
    """The configuration or an option is wrong."""


class AdjustmentError(StreamAdjustError):
    """Valid input could not be adjusted. The state is as it was."""


class StateError(StreamAdjustError):
    """A state folder cannot be used: it is locked, damaged or from a newer release."""


def show(value: object, width: int = 60) -> str:
    """Quote a user's value for a message: short, and with control characters escaped."""
    text = repr(value)
    return text if len(text) <= width else text[: width - 1] + "…"


def name_some(ids: "list[str] | tuple[str, ...]", most: int = 8) -> str:
    """List ids in a sentence, counting those beyond the first `most`."""
    rest = f" and {len(ids) - most} more" if len(ids) > most else ""
    return ", ".join(ids[:most]) + rest


def unknown_network(network: str, known: list[str]) -> ConfigError:
    """The error for a network that is not among those `known`."""
    return ConfigError(f"there is no network {network}{f', only {name_some(known)}' * bool(known)}")


def counted(number: int, noun: str) -> str:
    """`1 epoch` or `2 epochs`."""
    return f"{number} {noun}{'s' * (number != 1)}"


def quoted(*words: str) -> str:
    """Words of a command that a message advises, as this system's shell takes them."""
    if os.name == "nt":
        from subprocess import list2cmdline

        return list2cmdline(words)
    return shlex.join(words)
