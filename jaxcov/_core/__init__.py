"""The projection, and the types that hold a sample, its spectrum and an estimate."""
