"""The configuration file. Its keys are the arguments of the functions that they feed."""

import re
from contextlib import suppress
from types import NoneType
from typing import Annotated, Any, Literal, Self, get_args

import hist
import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    ValidationError,
    model_validator,
)

from .._io.documents import read_document
from .._io.files import PathLike, exists
from .._util.arrays import DEFAULT_SENTINELS, MAX_OUTPUTS
from .._util.errors import InputError, suggestion
from ..binning.grid import MAX_BINS
from ..binning.slices import DEFAULT_SLICES
from ..histograms.kept_events import DEFAULT_MEGABYTES, DEFAULT_TOTAL_MEGABYTES
from ..samples.filesets import is_event_file
from ..training.options import DEFAULT_MAX_MC_UNCERTAINTY
from ..training.paper.lloyd_options import Lloyd


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _as_numbers(value: Any) -> Any:
    """Returns nested values with the numbers that stood in quotes read."""
    if isinstance(value, dict):
        return {key: _as_numbers(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_as_numbers(item) for item in value]
    with suppress(ValueError):
        return float(value) if isinstance(value, str) else value
    return value


Names = Annotated[list[str], BeforeValidator(_as_list)]
#: A column; or, for several outputs, a column by the name of each.
Score = str | Annotated[dict[str, str], Field(min_length=1, max_length=MAX_OUTPUTS)]
Variations = dict[
    str, dict[Literal["x", "score", "features", "weight", "mask", "region"], dict[str, str] | Names]
]
Export = Literal["pyhf", "combine", "cabinetry", "correctionlib", "uhi"]
_USUAL_EXPORTS: list[Export] = ["pyhf", "combine", "cabinetry", "correctionlib"]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", allow_inf_nan=False, str_strip_whitespace=True, coerce_numbers_to_str=True
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        # A section whose every line is commented out reads as null.
        if not isinstance(given, dict):
            return {} if given is None else given
        for key in given:
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}. {suggestion(key, cls.model_fields)}")
            if isinstance(given[key], bool) and "bool" not in str(cls.model_fields[key].annotation):
                raise ValueError(f"{key} cannot be true or false")
        return {key: value for key, value in given.items() if not cls._is_unset(key, value)}

    @classmethod
    def _is_unset(cls, key: str, value: Any) -> bool:
        """A key with nothing after it keeps its default, unless null has a meaning there."""
        field = cls.model_fields[key]
        takes_null = NoneType in get_args(field.annotation)
        return value is None and not (field.is_required() or takes_null)


class Axis(Section):
    name: str = "x"
    label: str = ""
    bins: int | None = Field(None, gt=0, le=MAX_BINS)
    low: float | None = None
    high: float | None = None
    edges: list[float] | None = None
    categories: list[int] | list[str] | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        given = {name for name, value in self if value is not None} - {"name", "label"}
        if given not in ({"bins", "low", "high"}, {"edges"}, {"categories"}):
            raise ValueError("give either bins, low and high; or edges; or categories")
        edges: Any = [self.low, self.high] if self.bins else self.edges
        if edges is not None and (len(edges) < 2 or (np.diff(edges) <= 0).any()):
            raise ValueError("the edges must rise")
        labels = self.categories
        if labels is not None and not 0 < len(labels) == len(set(labels)):
            raise ValueError("list each category once")
        return self

    def build(self) -> Any:
        names = {"name": self.name, "label": self.label}
        if self.categories is not None:
            is_text = isinstance(self.categories[0], str)
            kind = hist.axis.StrCategory if is_text else hist.axis.IntCategory
            return kind(self.categories, **names)
        if self.edges is not None:
            return hist.axis.Variable(self.edges, **names)
        return hist.axis.Regular(self.bins, self.low, self.high, **names)


class Eft(Section):
    """The column of each event's EFT terms."""

    column: str
    #: For the datasets that list none as WCnames in their metadata.
    coefficients: Names = []


class Columns(Section):
    """`observe` for a flat ntuple. Several weights multiply, and several masks must all pass."""

    x: Names = []
    score: Score | None = None
    features: Names = []
    weight: Names = []
    mask: Names = []
    #: A column that names each event's region.
    region: str | None = None
    label: str | None = None
    #: A column that names each event's process, and which of those are signal, if there is no
    #: label.
    process: str | None = None
    signals: Names = []
    event_id: Names = []
    eft: Eft | None = None
    variations: Variations = {}


Axes = Annotated[list[Axis], BeforeValidator(lambda v: [] if v is None else _as_list(v))]


class _Region(Section):
    """What a region gives replaces the same key of `observe`, or the top-level `axis`."""

    axis: Axes | None = None
    x: Names = []
    mask: Names = []
    #: Its values in the column `observe.region`. By default, its name.
    values: Names = []
    #: The years that have this region. By default, all.
    years: Names = []


class ControlRegion(_Region):
    variations: dict[str, dict[Literal["x", "weight", "mask", "region"], Names]] = {}


class SignalRegion(_Region):
    score: Score | None = None
    features: Names = []
    categories: int | Literal["auto"] | None = None
    variations: Variations = {}


class Accumulate(Section):
    folds: int = 5
    score_range: Literal["auto", "logit"] | tuple[float, float] = "auto"
    slices: int = DEFAULT_SLICES
    subdivisions: int = 1
    clamp: bool = False
    variations: bool = False
    blind_window: tuple[float, float] | None = None
    kept_megabytes: float = DEFAULT_MEGABYTES
    total_kept_megabytes: float = DEFAULT_TOTAL_MEGABYTES


class LloydOptions(Section):
    start: str | list[float] = "quantiles"
    restarts: int = Lloyd.restarts
    seed: int = Lloyd.seed
    min_reassigned: float = Lloyd.min_reassigned
    min_gain: float = Lloyd.min_gain
    max_steps: int = Lloyd.max_steps
    kernel: str | None = None
    bandwidth: Literal["auto"] | float | list[float] = "auto"


class Train(Section):
    categories: int | Literal["auto"] = "auto"
    reject: bool = False
    distance: str = "kl"
    method: str = "auto"
    lloyd: LloydOptions | None = None
    min_background: float = 0.0
    max_mc_uncertainty: float | None = DEFAULT_MAX_MC_UNCERTAINTY
    min_events: dict[str, NonNegativeFloat] | None = None
    mismodelling: NonNegativeFloat = 0.02
    mc_statistics: bool | None = None
    signal_strength: float | Literal["discovery", "limit"] = 1.0
    purity: str | None = None
    training_ratio: float | None = None
    smooth: bool = False
    rebin: bool = False
    regions: list[dict[str, Any]] = []

    @model_validator(mode="after")
    def _lloyd_is_asked_for(self) -> Self:
        if self.lloyd is not None and self.method != "lloyd":
            raise ValueError("the options under lloyd need method: lloyd")
        return self


class Events(Section):
    #: By default `events` in the output folder.
    directory: str | None = None
    format: Literal["parquet", "root"] = "parquet"
    columns: Names = []


class Apply(Section):
    cross_fit: bool | None = None
    allow_lost_data: bool = False
    events: Events | None = None


class Report(Section):
    label: str = ""
    energy: PositiveFloat | None = None
    labels: dict[str, str] = {}


class Execution(Section):
    executor: Literal["iterative", "futures", "dask"] = "futures"
    workers: int = Field(default=2, gt=0)
    scheduler: str | None = None
    chunksize: int = Field(default=100_000, gt=0)
    skip_bad_files: bool = False
    checkpoints: str | None = None
    ship: Names = []


class Config(Section):
    version: Annotated[Literal["1", "2", "3", "4"], BeforeValidator(str)] = "4"
    title: str = "Event categories"
    fileset: str | list[str] | dict[str, Any]
    roles: dict[str, str] = {}
    metadata: dict[str, dict[str, Any]] = {}
    treename: str = "Events"
    events_schema: str | None = None
    observe: str | Columns
    axis: Axes | None = None
    #: The name of the only signal region, if `signal_regions` lists none.
    signal_region: str = "SR"
    signal_regions: dict[str, SignalRegion] = {}
    control_regions: dict[str, ControlRegion] = {}
    #: The arguments of `FitModel`.
    model: dict[str, Any] | None = None
    luminosity: PositiveFloat | dict[str, PositiveFloat] | None = None
    generator_weight: str | None = "genWeight"
    #: Those whose terms the sums and templates keep. By default, all.
    eft_coefficients: Names | None = None
    sentinels: Annotated[list[float], BeforeValidator(_as_list)] = list(DEFAULT_SENTINELS)
    output: str = "results"
    accumulate: Accumulate = Accumulate()
    train: Train = Train()
    #: Which cuts `train` saves for the later steps. By default, the learned ones.
    cuts: Literal["recommended", "learned", "flat"] | None = None
    apply: Apply = Apply()
    export: Annotated[list[Export], BeforeValidator(_as_list)] = _USUAL_EXPORTS
    report: Report = Report()
    execution: Execution = Execution()

    @model_validator(mode="after")
    def _signal_regions_are_named_once(self) -> Self:
        if self.signal_regions and "signal_region" in self.model_fields_set:
            raise ValueError("signal_regions names the signal regions; remove signal_region")
        return self

    @model_validator(mode="after")
    def _rates_are_numbers(self) -> Self:
        if self.model and "rates" in self.model:
            self.model["rates"] = _as_numbers(self.model["rates"])
        return self


_TYPE_NAME = re.compile(r"^(str|int|float)$|\[|function-|constrained-|Columns")


def _explain(error: ValidationError) -> str:
    # Where several types are allowed, each fails in turn; the deepest failure says the most.
    first = error.errors()[0]
    same_key = [other for other in error.errors() if other["loc"][:1] == first["loc"][:1]]

    def telling(failure: Any) -> tuple[bool, int, bool]:
        kind = failure["type"]
        return kind == "value_error", len(failure["loc"]), not kind.endswith("_type")

    worst = max(same_key, key=telling)
    # pydantic puts the names of the types that it tried among the keys.
    keys = [str(key) for key in worst["loc"] if not _TYPE_NAME.search(str(key))]
    message = worst["msg"].removeprefix("Value error, ").rstrip(".")
    if worst["type"] == "missing":
        message = "this key is missing. Add it"
    elif worst["input"] is None:
        return f"{'.'.join(keys)}: it has no value. Give one after the colon, or remove the key."
    given = "" if worst["type"] in ("value_error", "missing") else f", but it is {worst['input']!r}"
    return f"{'.'.join(keys) + ': ' if keys else ''}{message}{given}" + "." * (message[-1] != "?")


def load_config(path: PathLike) -> Config:
    if (has_events := is_event_file(str(path))) or not exists(path):
        cause = "holds events, not a configuration" if has_events else "does not exist"
        raise InputError(
            f"{path} {cause}. To write a configuration for your ROOT or Parquet files, run: "
            "thickbrick-coffea init FILE..."
        )
    try:
        return Config.model_validate(read_document(path))
    except ValidationError as error:
        raise InputError(f"{path}: {_explain(error)}") from None
