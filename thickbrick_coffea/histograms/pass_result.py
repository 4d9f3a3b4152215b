"""What `TrainingSums` and `Templates` both offer."""

from typing import Any, ClassVar, Self, TypeVar

from .._io.files import PathLike
from .._util.notes import Note
from .._util.public import Public, unwrap, wrap
from .._util.summary import Summarised
from ..samples.records import Count
from .by_dataset import SumsByDataset

Sums = TypeVar("Sums", bound=SumsByDataset)


class PassResult(Public[Sums], Summarised):
    _inner_type: ClassVar[Any]

    @property
    def warnings(self) -> list[str]:
        """Everything about the input that needs a physicist's eye."""
        of_first = self._inner.warnings
        return of_first + [
            Note.of(text, region=region.layout.region)
            for region in self._inner.others
            for text in region.warnings
            if text not in of_first
        ]

    @property
    def regions(self) -> dict[str, Self]:
        """Each named region. This object's own histogram and cutflow are those of the first."""
        inner = self._inner
        named = (region for region in inner.all_regions if region.layout.region)
        return {region.layout.region: wrap(type(self), inner.seen_from(region)) for region in named}

    @property
    def coverage(self) -> dict[str, dict[str, list[tuple[int, int]]]]:
        """The ranges of entries held, by dataset and file."""
        coverage: dict[str, dict[str, list[tuple[int, int]]]] = {}
        for record in (record for record in self._inner.records if not record.dataset.part_of):
            files = coverage.setdefault(record.dataset.name, {})
            for file in record.files:
                files.setdefault(file.path, []).extend(file.ranges)
        return coverage

    @property
    def lost_files(self) -> dict[str, list[str]]:
        """The files that were not read in full, by dataset."""
        lost: dict[str, list[str]] = {}
        for record in (record for record in self._inner.records if record.used and record.lost):
            lost.setdefault(record.dataset.name, []).extend(record.lost)
        return lost

    @property
    def cutflow(self) -> dict[str, dict[str, Count]]:
        """Where every event went, by dataset and reason, in expected events."""
        return self._inner.cutflow()

    def __add__(self, other: Self) -> Self:
        if type(other) is not type(self):
            return NotImplemented
        return wrap(type(self), self._inner + unwrap(other))

    def __radd__(self, other: int) -> Self:
        """So that `sum(results)` works."""
        return self if other == 0 else NotImplemented

    def save(self, path: PathLike) -> None:
        """Writes everything to one zip file, which appears only when complete.

        Args:
            path: A path or URL. Sums or templates that are there are replaced.
        """
        self._inner.save(path)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Reads a file that `save` wrote, in this release or an earlier one.

        Args:
            path: A path or URL.

        Returns:
            What was saved, with its warnings and cutflow.
        """
        return wrap(cls, cls._inner_type.load(path))
