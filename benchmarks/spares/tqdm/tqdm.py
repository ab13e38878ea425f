"""A progress bar that draws nothing, for a machine that has only JAX."""

from unittest import mock

tqdm = mock.MagicMock
