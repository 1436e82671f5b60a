"""Progress bars on standard error. tqdm is imported only when one is wanted."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Protocol, TypeVar

T = TypeVar("T")

# Work that ends sooner than this many seconds shows no bar.
_DELAY = 0.5


class Counted(Protocol):
    """Something that is read in passes, and reports how far the current one has got."""

    passes: int
    on_progress: Callable[[float], None] | None


def track(items: Iterable[T], description: str, wanted: bool, total: int) -> Iterable[T]:
    if not wanted:
        return items
    from tqdm import tqdm

    return tqdm(items, desc=description, total=total, delay=_DELAY, leave=False)


@contextmanager
def show_passes(source: Counted, description: str, wanted: bool) -> Iterator[None]:
    """Count the passes over a tensor; how many there will be is not known in advance."""
    if not wanted:
        yield
        return
    from tqdm import tqdm

    layout = "{desc}: {n:.1f} passes over the tensor [{elapsed}]"
    with tqdm(desc=description, bar_format=layout, miniters=0, delay=_DELAY, leave=False) as bar:
        before = source.passes
        source.on_progress = lambda part: bar.update(source.passes - before + part - bar.n)
        try:
            yield
        finally:
            source.on_progress = None


@contextmanager
def show_steps(wanted: bool) -> Iterator[Callable[[str], None]]:
    """Give a function that shows the name of the step that begins."""
    if not wanted:
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(bar_format="{desc} [{elapsed}]", leave=False) as bar:
        yield bar.set_description_str
