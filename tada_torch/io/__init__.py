"""Series files and model files."""
