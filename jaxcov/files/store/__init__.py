"""The project's own files, and output that appears whole or not at all."""
