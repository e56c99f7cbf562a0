"""Progress bars that stay out of sight, and unimported, until the work turns out to be long."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

Item = TypeVar("Item")

_PATIENCE_SECONDS = 2.0


def may_show(show: bool | None) -> bool:
    """Whether a bar can appear. None means: only in a terminal or a notebook."""
    if sys.stderr is None:
        return False
    if show is not None:
        return bool(show)
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


@contextmanager
def counter(*, total: int, description: str, show: bool | None) -> Iterator[Callable[[], None]]:
    """A function to call after each of `total` steps. With `show=None` the bar waits for two seconds."""
    visible = may_show(show)
    started = time.monotonic()
    done = 0
    bar: Any = None

    def open_bar() -> Any:
        from tqdm import tqdm

        # A bar that nobody asked for clears its line when it is done.
        return tqdm(total=total, initial=done, desc=description, leave=bool(show), dynamic_ncols=True)

    def step() -> None:
        nonlocal bar, done
        done += 1
        if bar is not None:
            bar.update()
        elif visible and done < total and time.monotonic() - started >= _PATIENCE_SECONDS:
            bar = open_bar()

    if visible and show:
        bar = open_bar()
    try:
        yield step
    finally:
        if bar is not None:
            bar.close()


def track(iterable: Iterable[Item], *, total: int, description: str, show: bool | None) -> Iterator[Item]:
    """The items of `iterable`, counted by a bar on stderr."""
    with counter(total=total, description=description, show=show) as step:
        for item in iterable:
            yield item
            step()
