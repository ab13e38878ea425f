"""`python -m jaxcov` is the `jaxcov` command."""

from jaxcov.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
