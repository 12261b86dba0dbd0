"""Other libraries: Time-Series-Library, neuralforecast, export, and stored runs for serving."""
