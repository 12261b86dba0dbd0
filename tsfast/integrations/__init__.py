"""Other libraries: Time-Series-Library, neuralforecast, export, and stored runs for serving."""

from tsfast.migrations import pickles

pickles.register(__name__)
