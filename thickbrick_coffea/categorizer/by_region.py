"""The categorizers of several signal regions, which are saved as one file."""

from collections.abc import Mapping
from typing import Self

from .._io.files import PathLike, write_text
from .._io.formats import Stored, from_document, to_document
from .._io.text_files import read_text_bytes
from .._util.errors import InputError
from .._util.public import unwrap, wrap
from .categorizer import OF_SEVERAL_REGIONS, Categorizer
from .thresholds import StoredThresholds, Thresholds


class _StoredByRegion(Stored):
    regions: dict[str, StoredThresholds]


class Categorizers(dict[str, Categorizer]):
    """A dict with a categorizer for each signal region, as `ApplicationProcessor` takes it.

    Args:
        categorizers: By the name of the region. That of a single region may be "".

    >>> cuts = tb.Categorizers({"0j": tb.Categorizer(None, [0.5]), "1j": tb.Categorizer(None, [])})
    >>> cuts["0j"].categories
    2
    """

    def __init__(self, categorizers: Mapping[str, Categorizer]) -> None:
        is_by_name = isinstance(categorizers, Mapping) and all(
            isinstance(name, str) and isinstance(cuts, Categorizer)
            for name, cuts in categorizers.items()
        )
        if not (is_by_name and categorizers):
            raise InputError('Give a Categorizer for each region, as in {"0j": categorizer}.')
        super().__init__(categorizers)

    def save(self, path: PathLike) -> None:
        """Writes readable JSON, which appears only when complete.

        Args:
            path: A path or URL. A categorizer that is there is replaced.
        """
        regions = {name: unwrap(cuts).stored for name, cuts in self.items()}
        write_text(path, to_document("categorizers", _StoredByRegion(regions=regions)))

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Reads a file that `save` wrote, or that of one `Categorizer`, whose region is then "".

        Args:
            path: A path or URL.

        Returns:
            The categorizers, each with the record of the training.
        """
        raw = read_text_bytes(path)
        if not OF_SEVERAL_REGIONS.match(raw):
            return cls({"": Categorizer.load(path)})
        regions = from_document(raw, "categorizers", _StoredByRegion, path).regions
        return cls({name: wrap(Categorizer, Thresholds(cuts)) for name, cuts in regions.items()})


def by_region(given: object, caller: str) -> Categorizers:
    """Returns the cuts that a function was given. Lone ones have the name ""."""
    if not isinstance(given, Categorizer | Mapping):
        raise InputError(f"{caller} takes a Categorizer here. Pass result.categorizer.")
    return Categorizers(given if isinstance(given, Mapping) else {"": given})
