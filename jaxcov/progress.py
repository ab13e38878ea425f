"""The progress bar of long jobs, on standard error. Its library loads only when one starts."""

from typing import Any

import jax


def progress_bar(shown: bool, total: int, unit: str, initial: int = 0) -> Any:
    """A tqdm bar. Of several processes, only the first draws."""
    from tqdm import tqdm

    hidden = not shown or jax.process_index() > 0
    return tqdm(total=total, initial=initial, unit=f" {unit}", mininterval=0.5, disable=hidden)
