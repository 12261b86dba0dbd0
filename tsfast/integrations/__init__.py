"""Other libraries: Time-Series-Library, neuralforecast, export, and stored runs for serving."""

from typing import Any

from tsfast import moved


def __getattr__(name: str) -> Any:
    return moved.attribute(__name__, name)
