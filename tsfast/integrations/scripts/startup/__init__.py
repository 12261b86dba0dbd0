"""A folder for PYTHONPATH. It must hold no module but `sitecustomize`."""
