"""The progress bar of long jobs, on standard error. Its library loads only when one starts."""

from typing import TYPE_CHECKING

import jax

if TYPE_CHECKING:
    from tqdm import tqdm

MIN_REDRAW_SECONDS = 0.5  # a matter of taste


def progress_bar(shown: bool, total: int, unit: str, initial: int = 0) -> "tqdm":
    """A bar to use as a context manager. Of several processes, only the first draws.

    Args:
        shown: False for a bar that counts and draws nothing.
        total: How many items the job has.
        unit: What they are called, in the plural.
        initial: How many are done already, in a job that resumes.

    Returns:
        The tqdm bar.
    """
    from tqdm import tqdm

    is_hidden = not shown or jax.process_index() > 0
    return tqdm(
        total=total,
        initial=initial,
        unit=f" {unit}",
        mininterval=MIN_REDRAW_SECONDS,
        disable=is_hidden,
    )
