"""The hand-written derivative rules, and arithmetic that is safe to differentiate."""
