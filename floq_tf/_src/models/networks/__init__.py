"""Keras layers and input embeddings."""
