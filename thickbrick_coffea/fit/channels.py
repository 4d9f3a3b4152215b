"""The channels of the fit: what its likelihood and all the exports are made of."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from .._util.arrays import Array, divide
from .._util.errors import InputError, listing
from .._util.names import unused_name
from .._util.notes import Kind, Note
from ..histograms.by_dataset import SUMW, SUMW2
from ..histograms.yields import RegionYields, Yields, add_years
from ..samples.parameters import Term
from ..samples.records import NOMINAL
from .asimov import gaussian_q0
from .background_function import BackgroundFit, BackgroundFunction, with_fitted_background
from .blinding import visible_cells
from .description import STRENGTH, Place, StoredModel, is_for_all, matches, place_of
from .fit_bins import ChannelBins, category_axes, channel_bins, joined
from .hypotheses import about_added_signals
from .repairs import SampleRows, absorb_negative, by_sign, floored, repaired
from .smoothing import MOST_BINS_TOGETHER, Neighbours, smoothed
from .systematics import Systematics, shifts_of


@dataclass(frozen=True)
class Sample:
    """One process in one channel. Its bins are all positive or zero, or all negative or zero."""

    process: str
    role: str
    #: Σw and Σw².
    nominal: Array
    #: The templates up and down, by parameter.
    systematics: dict[str, Array]
    #: The factors down and up, by parameter.
    rates: dict[str, tuple[float, float]]
    #: The parameters that multiply it: a signal's strength, and free normalisations.
    strength: str | None
    free: list[str]
    #: For a background function: the polynomial in its exponent that each coefficient multiplies.
    terms: dict[str, Array] = field(default_factory=dict)
    #: For a sample whose role is "term": the product of measured parameters that multiplies it.
    term: Term | None = None


@dataclass(frozen=True)
class Channel:
    bins: ChannelBins
    #: The place of its region among all.
    region: int
    samples: dict[str, Sample]
    data: Array
    #: The bins whose data may be seen while blind.
    visible: Array

    @property
    def name(self) -> str:
        return self.bins.name

    def total(self, role: str) -> Array:
        parts = (sample.nominal for sample in self.samples.values() if sample.role == role)
        return sum(parts, np.zeros((2, len(self.data))))


def samples_of(channels: Sequence[Channel]) -> list[Sample]:
    return [sample for channel in channels for sample in channel.samples.values()]


@dataclass
class Channels:
    channels: list[Channel] = field(default_factory=list)
    #: All that was done to the templates.
    notes: list[str] = field(default_factory=list)
    #: With a background function: how well it fits, by the name of the region and the category.
    background_fits: dict[tuple[str, int], BackgroundFit] = field(default_factory=dict)

    @property
    def samples(self) -> list[Sample]:
        return samples_of(self.channels)

    def significance(self, mc_statistics: bool = True) -> float:
        """Without systematics, where each bin stands alone."""
        squared = 0.0
        for channel in self.channels:
            (signal, _), (background, variance) = map(channel.total, ("signal", "background"))
            squared += gaussian_q0(signal, background, variance * mc_statistics).sum()
        return float(np.sqrt(squared))


def _with_rates_as_shapes(sample: Sample, shapes: Collection[str]) -> Sample:
    """Returns the sample with each rate that has the name of a shape made part of that shape."""
    systematics = dict(sample.systematics)
    for name in sample.rates.keys() & shapes:
        down, up = sample.rates[name]
        systematics[name] = systematics.get(name, sample.nominal[SUMW]) * np.array([[up], [down]])
    rates = {name: factors for name, factors in sample.rates.items() if name not in shapes}
    return replace(sample, systematics=systematics, rates=rates)


class _Builder:
    def __init__(
        self,
        regions: Sequence[RegionYields],
        model: StoredModel | None,
        hypothesis: str | None,
        complete: bool,
    ) -> None:
        self._regions = regions
        self._modelled = model is not None
        self._model = model or StoredModel()
        everything = [process for region in regions for process in region.yields]
        simulated = [process for process in everything if process.role != "data"]
        self._years = {process.year for process in everything if process.year}
        self._complete = complete
        self._parameters = self._model.parameters
        self._names_of_terms: dict[tuple[str, Term, int], str] = {}
        variations = {name for process in simulated for name in process.sums} - {NOMINAL}
        if complete:
            self._parameters.check(variations)
        self._systematics = Systematics(self._model, variations, complete=complete)
        self._processes = {process.process for process in everything}
        self._signals = {process.process for process in simulated if process.role == "signal"}
        self._model.check_signals(self._signals)
        self._absent = {n for n in self._signals if not matches(n, self._model.chosen(hypothesis))}
        self._by_year = {
            process.process
            for process in simulated
            if self._model.tells_years_apart(process.year, process.process)
            or (process.year and self._systematics.differ_by_year(process.sums))
        }
        self._done: dict[str, dict[str, list[str]]] = {}
        self._places: set[Place] = set()
        self._noisy = {n for r in regions for n in r.noisy_shifts if self._model.smooth_noisy}
        self._squared_before = 0.0
        #: For each systematic, whether it has moved any template.
        self._acts: dict[str, bool] = {}
        self.result = Channels(notes=self._about_variations(add_years(regions[0].yields)))

    def _about_variations(self, yields: dict[str, Yields]) -> list[str]:
        members = {n: self._systematics.members(p) for n, p in yields.items() if p.role != "data"}
        notes = self._systematics.about_names()
        for_all = [n for n, rate in self._model.rates.items() if any(map(is_for_all, rate))]
        from_data = [
            name
            for name, process in yields.items()
            if process.from_data and any(name not in self._model.rates[rate] for rate in for_all)
        ]
        if from_data:
            text = (
                f'The "*" under {listing(for_all)} leaves out {listing(from_data)}, which is taken '
                "to come from collision data. To settle that, name it there with a factor, or 1."
            )
            notes.append(Note(text, Kind.REPAIR))
        for systematic in sorted({name for of_process in members.values() for name in of_process}):
            lacking = [name for name, of_process in members.items() if systematic not in of_process]
            if lacking and not self._modelled:
                notes.append(
                    f"{systematic!r} does not act on {listing(lacking)}, for which it was not "
                    "filled."
                )
            sides = {name: set(present.get(systematic, ())) for name, present in members.items()}
            if single := [name for name in sides if sides[name] in ({"up"}, {"down"})]:
                notes.append(
                    f"{systematic!r} has one side only for {listing(single)}. The other is its "
                    "mirror image about the nominal, down to zero at most. If another variation "
                    "is its other side, say so under pairs in a FitModel."
                )
        return notes

    def _note(self, what: str, subject: str, channel: str) -> None:
        self._done.setdefault(what, {}).setdefault(subject, []).append(channel)

    def _samples(self, region: RegionYields) -> dict[str, SampleRows]:
        """A process is one sample, unless the model treats its years differently."""
        renamed, processes, by_name = [], {}, {}
        for process in region.yields:
            name = process.process
            if name in self._by_year and process.year:
                name = unused_name(f"{name}_{process.year}", self._processes)
            processes[name] = process.process
            renamed.append(replace(process, process=name))
        for name, process in add_years(renamed).items():
            variations = [v for v in self._systematics.parts if v in process.sums]
            values = np.array([process.sums[v][SUMW].ravel() for v in (NOMINAL, *variations)])
            place = place_of(process, region)._replace(process=processes[name])
            variance = process.sums[NOMINAL][SUMW2].ravel()
            by_name[name] = SampleRows(place, variations, values, variance, process)
        return by_name

    def build(self) -> Channels:
        for i, visible in enumerate(visible_cells(self._model, self._regions)):
            self._add_region(i, visible.ravel())
        self._join_rates_and_shapes()
        if self._complete:
            self._model.check_selectors(self._places, self._years)
        self.result.notes += about_added_signals(self._signals, self._model)
        self._check_strengths()
        if idle := [repr(name) for name, acts in self._acts.items() if not acts]:
            self.result.notes.append(
                f"No template moves under {listing(idle)}, so the fit has no parameter for that."
            )
        for what, subjects in self._done.items():
            listed = (
                subject + f" in {listing(dict.fromkeys(places), 3)}" * (len(subjects) <= 4)
                for subject, places in subjects.items()
            )
            kind = Kind.REPAIR if what in (_SMOOTHED, _NOISY) else Kind.GENERAL
            self.result.notes.append(Note(f"{what}: {listing(listed, 8)}.", kind))
        before, after = self._squared_before**0.5, self.result.significance()
        if abs(after - before) > 1e-9 * before:
            self.result.notes.append(
                f"Without systematics, Z was {before:.4g} before these repairs, counting only "
                f"the bins with a positive background, and is {after:.4g} after them."
            )
        return self.result

    def _join_rates_and_shapes(self) -> None:
        shapes = {name for sample in self.result.samples for name in sample.systematics}
        if shared := shapes & self._model.rates.keys():
            for by_name in (channel.samples for channel in self.result.channels):
                by_name |= {n: _with_rates_as_shapes(s, shared) for n, s in by_name.items()}

    def _check_strengths(self) -> None:
        samples = self.result.samples
        present_strengths = {sample.strength for sample in samples}
        moving = {name for sample in samples if sample.term for name in sample.term.names}
        if self._complete and (idle := [n for n in self._model.measure if n not in moving]):
            raise InputError(
                f"{idle[0]!r} changes no yield, so it cannot be measured. Check its terms or its "
                "samples, or leave it out of measure."
            )
        if unseen := [name for name in self._model.signals if name not in present_strengths]:
            raise InputError(
                f"No category holds any signal of {unseen[0]!r}, so it cannot be measured. See in "
                "the cutflow where its events went, or leave it out of the model."
            )

    def _add_region(self, index: int, visible: Array) -> None:
        region, function = self._regions[index], None
        if self._model.background_function is not None and not region.control:
            self._places |= {place_of(process, region) for process in region.yields}
            present = [process for process in region.yields if process.process not in self._absent]
            region, fits = with_fitted_background(replace(region, yields=present), self._model)
            self.result.background_fits |= {(region.name, c): fit for c, fit in enumerate(fits)}
            function = BackgroundFunction(region.grid, self._model)
        samples, shape = self._samples(region), (region.categories, region.grid.size)
        variations = list(self._systematics.parts)
        backgrounds = np.zeros((len(variations) + 1, len(visible)))
        signal, variance, occupied, data = np.zeros((4, len(visible)))
        for sample in samples.values():
            occupied += np.abs(sample.values).sum(axis=0) + sample.variance
            signal += sample.values[0] * (sample.place.process in self._signals - self._absent)
            if sample.place.role == "background":
                backgrounds += sample.under(variations)
                variance += sample.variance
            elif sample.place.role == "data":
                data += sample.values[0]
        self._squared_before += _squared_as_filled(region, signal, backgrounds[0], variance)
        apart = category_axes(region.grid) if self._modelled else []
        if function is not None:
            # Each value of any further axis has a function of its own.
            apart = [i for i in range(len(region.grid.shape)) if i != region.grid.smooth_axis]
        by_cell, is_occupied = backgrounds.reshape(-1, *shape), occupied.reshape(shape) > 0
        layout = channel_bins(region, by_cell, is_occupied, apart, self.result.notes)
        if not layout:
            return
        if self._model.channels == "region":
            layout = joined(layout, region.name or "categories")
        neighbours = Neighbours.in_region(layout, shape, region.is_ordered) if self._noisy else None
        channels: list[Channel] = []
        for bins in layout:
            name = unused_name(bins.name, {c.name for c in (*self.result.channels, *channels)})
            shown = bins.sum(1.0 * ~visible) == 0
            channels.append(Channel(replace(bins, name=name), index, {}, bins.sum(data), shown))
        signals_first = sorted(samples.items(), key=lambda item: item[1].place.role != "signal")
        simulated = {
            name: replace(
                sample,
                values=np.concatenate([bins.sum(sample.values) for bins in layout], axis=1),
                variance=np.concatenate([bins.sum(sample.variance) for bins in layout]),
            )
            for name, sample in signals_first
            if sample.place.role != "data"
        }
        # Only now, so that all hypotheses have the same channels and bins.
        for name in [n for n, sample in simulated.items() if sample.place.process in self._absent]:
            place = simulated.pop(name).place
            self._places |= {place._replace(labels=bins.labels) for bins in layout}
        terms = {n: (s.place, s.process.terms(self._parameters)) for n, s in simulated.items()}
        simulated = by_sign(simulated)
        channel_of = np.repeat(np.arange(len(layout)), [len(bins.starts) for bins in layout])
        for c, channel in enumerate(channels):
            self.result.notes += absorb_negative(simulated, channel_of == c, channel.name)
        totals = {role: np.zeros(len(channel_of)) for role in ("signal", "background")}
        for sample in simulated.values():
            totals[sample.place.role] += sample.values[0].clip(0)
        for name, sample in simulated.items():
            total = totals[sample.place.role]
            self._add_sample(name, sample, channels, channel_of, total, neighbours)
        if function is not None:
            for channel in channels:
                self._add_function(channel, region.yields[-1].process, function)
        for channel in channels:
            for name, (place, templates) in terms.items():
                self._add_terms(channel, name, place, templates)
        self.result.channels += channels

    def _add_terms(
        self, channel: Channel, name: str, place: Place, templates: dict[Term, Array]
    ) -> None:
        """Adds a sample for each sign of each term. In each bin, a systematic changes it by the
        same share as it does the process's nominal yield."""
        place, ratios = place._replace(labels=channel.bins.labels), {}
        if templates and (parent := channel.samples.get(name)):
            sizes = np.abs(parent.nominal[SUMW])
            for parameter, sides in parent.systematics.items():
                ratios[parameter] = np.where(sizes > 0, divide(abs(sides), sizes), 1.0).clip(1e-3)
        for (term, template), sign in product(templates.items(), (1, -1)):
            values = sign * np.maximum(sign * channel.bins.sum(template.ravel()), 0)
            if not values.any():
                continue
            if (name, term, sign) not in self._names_of_terms:
                wanted = "_".join([name, *term.names, "plus" if sign > 0 else "minus"])
                used = {*self._processes, *self._names_of_terms.values()}
                self._names_of_terms[name, term, sign] = unused_name(wanted, used)
            channel.samples[self._names_of_terms[name, term, sign]] = Sample(
                place.process,
                "term",
                np.stack([values, np.zeros_like(values)]),
                {parameter: values * ratio for parameter, ratio in ratios.items()},
                self._model.rates_at(place),
                STRENGTH,
                self._model.free_at(place),
                term=term,
            )

    def _add_function(self, channel: Channel, name: str, function: BackgroundFunction) -> None:
        """Gives a channel's smooth background its free parameters, in place of any others."""
        if name not in channel.samples:
            return
        used = {*self._model.free, *self._model.rates, *self._model.strengths, *self._acts}
        nominal = channel.samples[name].nominal
        terms = {
            unused_name(f"shape{k}_{channel.name}", used): term
            for k, term in enumerate(function.shapes(nominal[SUMW]), 1)
        }
        free = [unused_name(f"norm_{channel.name}", used)]
        channel.samples[name] = Sample(name, "background", nominal, {}, {}, None, free, terms)

    def _add_sample(
        self,
        name: str,
        rows: SampleRows,
        channels: list[Channel],
        channel_of: Array,
        total: Array,
        neighbours: Neighbours | None,
    ) -> None:
        values, model = repaired(rows.values, channel_of), self._model
        members = self._systematics.members(rows.process)
        by_variation = dict(zip(rows.variations, values[1:] - values[0], strict=True))
        pairs = [shifts_of(m, by_variation, rows.process.by_dataset) for m in members.values()]
        shifts = np.reshape(pairs, (-1, 2, len(channel_of)))
        smoothable = np.array(list(map(self._systematics.is_smoothed, members)), bool)
        noisy = np.array([systematic in self._noisy for systematic in members], bool) & ~smoothable
        filled = shifts.copy()
        if len(channel_of) > MOST_BINS_TOGETHER:
            smoothable |= noisy
        elif neighbours and noisy.any():
            shifts[noisy] = _smoothed_sides(shifts[noisy], values[0], rows.variance, neighbours)
        for c, channel in enumerate(channels):
            inside, place = channel_of == c, rows.place._replace(labels=channel.bins.labels)
            self._places.add(place)
            nominal, variance, local = values[0, inside], rows.variance[inside], shifts[..., inside]
            if (rows.values[:, inside] < 0).any():
                self._note(_NEGATIVE, repr(name), channel.name)
            elif (values[:, inside].any(axis=1) != rows.values[:, inside].any(axis=1)).any():
                self._note(_EMPTY, repr(name), channel.name)
            if not nominal.any():
                continue
            if smoothable.any():
                along_x = Neighbours.in_runs(channel.bins.runs, (nominal > 0) & (variance > 0))
                rough = local[smoothable].reshape(-1, len(nominal))
                smooth = smoothed(rough, nominal, variance, along_x)
                local[smoothable] = smooth.reshape(-1, *local.shape[1:])
            changed = (np.abs(local - filled[..., inside]) > 1e-4 * nominal).any(axis=(1, 2))
            negligible = np.abs(local) <= max(model.prune, 1e-12) * total[inside]
            idle = negligible.all(axis=(1, 2)) & self._modelled
            varied: dict[str, Array] = {}
            templates = floored(nominal + local, nominal)
            for i, (systematic, sides) in enumerate(zip(members, templates, strict=True)):
                subject = f"{systematic!r} on {name!r}"
                self._acts[systematic] = self._acts.get(systematic, False) or not idle[i]
                if idle[i]:
                    if model.prune:
                        self._note(_PRUNED, subject, channel.name)
                    continue
                if changed[i]:
                    self._note(_NOISY if noisy[i] else _SMOOTHED, subject, channel.name)
                if (parameter := self._systematics.parameter(systematic, place)) in varied:
                    sides = floored(varied[parameter] + sides - nominal, nominal)
                varied[parameter] = sides
            channel.samples[name] = Sample(
                place.process,
                place.role,
                np.stack([rows.sign * nominal, variance]),
                {parameter: rows.sign * sides for parameter, sides in varied.items()},
                model.rates_at(place),
                model.strength_of(place.process) if place.role == "signal" else None,
                model.free_at(place),
            )


_NEGATIVE = "Negative bins were set to zero, with the process's yield and MC errors kept"
_EMPTY = "A template is empty under only some variations, and got 1% of the others' yield"
_SMOOTHED, _PRUNED = "Smoothed along x", "Pruned, since the shift is too small to matter"
_NOISY = (
    "Training found these shifts too noisy, so they were smoothed (to keep them as they are, use "
    "FitModel(smooth_noisy=False))"
)


def _smoothed_sides(shifts: Array, nominal: Array, variance: Array, lines: Neighbours) -> Array:
    """For shifts shaped (systematic, side, bin). The sides' mean is mostly noise and their
    difference mostly real, so each is smoothed as much as it needs."""
    parts = np.concatenate([shifts[:, 0] + shifts[:, 1], shifts[:, 0] - shifts[:, 1]]) / 2
    even, odd = np.split(smoothed(parts, nominal, variance, lines), 2)
    return np.stack([even + odd, even - odd], axis=1)


def _squared_as_filled(region: RegionYields, *cells: Array) -> float:
    """Z² before any repair, from the signal, background and variance of each cell."""
    if region.bin_edges:
        size = region.grid.size
        bins = np.concatenate(
            [region.grid.wider_bins(e) + c * size for c, e in enumerate(region.bin_edges)]
        )
        cells = tuple(np.bincount(bins, values) for values in cells)
    return float(gaussian_q0(*cells).sum())


def prepare_channels(
    regions: Sequence[RegionYields],
    model: StoredModel | None = None,
    hypothesis: str | None = None,
    *,
    complete: bool = True,
) -> Channels:
    """Returns the fit's channels. If the regions are not `complete`, they lack some signals, and
    the model may name processes and variations that they do not hold."""
    if model and model.measure:
        regions = [region.with_some_background() for region in regions]
    return _Builder(regions, model, hypothesis, complete).build()
