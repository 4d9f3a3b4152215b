"""`FitModel`: one description of the fit, for training, its figures, the exports and the report."""

from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import ValidationError

from .._util.errors import InputError
from .._util.public import Public, unwrap
from .description import StoredModel

Names = str | Sequence[str]


class FitModel(Public[StoredModel]):
    """The fit that you will run: its nuisance parameters, and which data may be seen.

    A *selector* picks processes by name or by a pattern such as "tt*". After an @ it may name a
    year, a region or a value of a discrete axis, as in "*@2018" or "top@ee". Under `rates`, "*"
    leaves out the backgrounds that come from collision data.

    Args:
        rates: Log-normal uncertainties. For each name, a factor by selector: 1.016 for 1.6%, or a
            pair of factors (down, up).
        free: Normalisations that the fit determines. For each name, its selectors.
        hypotheses: Signals that are tested one at a time, such as mass points. For each name, its
            processes by name or pattern.
        signals: Strengths that are measured together. For each name, its processes.
        variations: The systematics that count, by name or pattern. By default all of them.
        ignore: Those that do not count, even so.
        pairs: For variations whose names do not show their sides, as
            `{"shower": {"up": "herwig", "down": "sherpa"}}`.
        envelope: For each name, variations whose highest and lowest yield in each bin are its
            sides.
        rms: The same for replicas of a PDF set, whose standard deviation is its size.
        hessian: The same for eigenvectors of a PDF set, whose shifts add in quadrature.
        correlate: For each name, systematics that become this one parameter.
        decorrelate: For a systematic or pattern: "process", "year" or "region", or several. It
            gets a parameter for each. Otherwise one name is one parameter everywhere.
        smooth: The systematics whose shifts are smoothed along x, or True for all.
        prune: A shift is dropped where it stays below this share of the yield in every bin.
        show_data: Where collision data is not blind: names of regions, or dicts such as
            `{"mass": (110, 120)}` or `{"region": "SR", "category": [0]}`.
        background_function: Each category's background is the exponential of a polynomial in x of
            this degree, with free coefficients, instead of a template.
        max_spurious_signal: The most signal that such a fit may find in the background alone, as a
            share of the error on the signal strength.
        blind_window: Two edges of x between which the background is not known, as when it is
            collision data. The function is fitted outside them.
        peaking: The backgrounds that stay templates beside the function. Those that lie mostly
            within the blind window do so anyway.
        measure: Parameters to measure, in place of the signal strength: the names of EFT
            coefficients, or for each name the variations or alternative samples that sample it, as
            `{"mH": {124.5: "mHDown", 125: "nominal", 125.5: "mHUp"}}`. In such a dict, an EFT
            coefficient has None. The signal strength stays 1 unless `free` names the signal.
        linear: Whether the yields are taken to be linear in those parameters, as pyhf needs.
        smooth_noisy: Whether the shifts that a training found too noisy are smoothed, along the
            score and x.
        channels: Whether each "category" is a channel of the fit, or each "region". The latter
            suits a fit of the score alone, whose categories are then the bins.

    >>> model = tb.FitModel(rates={"lumi": {"*": 1.016}}, free={"norm_top": ["top"]})
    >>> templates.significance(model=model) < templates.significance()
    True
    """

    def __init__(
        self,
        *,
        rates: Mapping[str, Mapping[str, Any]] | None = None,
        free: Mapping[str, Names] | None = None,
        hypotheses: Mapping[str, Names] | None = None,
        signals: Mapping[str, Names] | None = None,
        variations: Names | bool = True,
        ignore: Names = (),
        pairs: Mapping[str, Mapping[str, str]] | None = None,
        envelope: Mapping[str, Names] | None = None,
        rms: Mapping[str, Names] | None = None,
        hessian: Mapping[str, Names] | None = None,
        correlate: Mapping[str, Names] | None = None,
        decorrelate: Mapping[str, Names] | None = None,
        smooth: Names | bool = False,
        prune: float = 0.0,
        show_data: Any = (),
        background_function: int | None = None,
        max_spurious_signal: float = 0.2,
        blind_window: tuple[float, float] | None = None,
        peaking: Names = (),
        measure: Names | Mapping[str, Mapping[float, str] | None] | None = None,
        linear: bool = False,
        smooth_noisy: bool = True,
        channels: str = "category",
    ) -> None:
        given = {k: v for k, v in locals().items() if k != "self" and v is not None}
        try:
            self._inner = StoredModel.model_validate(_plain(given))
        except ValidationError as error:
            first = error.errors()[0]
            place = ".".join(str(key) for key in first["loc"][:3] if not isinstance(key, int))
            cause = first["msg"].removeprefix("Value error, ")
            raise InputError(f"FitModel: {place + ': ' if place else ''}{cause}.") from None

    def to_dict(self) -> dict[str, Any]:
        """Gives its arguments as plain values, for JSON or YAML.

        Returns:
            A dict from which `FitModel(**it)` makes the same model.
        """
        return self._inner.model_dump(mode="json", exclude_defaults=True)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FitModel) and self._inner == unwrap(other)

    def __hash__(self) -> int:
        return hash(tuple(sorted(self.to_dict())))

    def __repr__(self) -> str:
        return f"FitModel({', '.join(f'{k}={v!r}' for k, v in self.to_dict().items())})"


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | range):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def stored_model(model: object) -> StoredModel | None:
    if model is not None and not isinstance(model, FitModel):
        raise InputError(
            f"model must be a FitModel, not {type(model).__name__}. Use tb.FitModel(...)."
        )
    return None if model is None else unwrap(model)
