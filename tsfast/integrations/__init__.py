"""tsfast in other people's code: `accelerate`, Time-Series-Library, neuralforecast and ONNX."""
