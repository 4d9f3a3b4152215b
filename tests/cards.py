"""A search with known distributions, as fine histograms and as a datacard."""

import hist
import numpy as np
import uproot
from scipy.special import expit, logit
from scipy.stats import norm

#: For each process: the mean of its score's logit, its yield, and its shift by the energy scale.
PROCESSES = {"higgs": (1.5, 60, 0.0), "ww": (0.3, 1000, 0.05), "top": (-0.8, 3000, -0.03)}
RATES = {"ww": 1.1, "top": 1.2}
JITTER, SHOWER, TILT = 0.1, 0.3, 0.02
VARIATIONS = ["nominal", "jesUp", "jesDown", "showerUp", "showerDown"]
ROLES = {"higgs": "signal", "*": "background"}
AXIS = hist.axis.Regular(100, 0, 1, name="score")


def filled(seed, events=5000, axis=AXIS):
    """The energy scale moves each event by an amount of its own, and the shower's weights are as
    noisy as real ones."""
    random = np.random.default_rng(seed)
    histogram = hist.Hist(
        hist.axis.StrCategory(list(PROCESSES), name="process"),
        hist.axis.StrCategory(VARIATIONS, name="variation"),
        hist.axis.Integer(0, 5, name="fold"),
        axis,
        storage=hist.storage.Weight(),
    )
    for process, (mean, total, shift) in PROCESSES.items():
        t = random.normal(mean, 1, events)
        move, factor = random.normal(shift, JITTER, events), random.normal(TILT * t, SHOWER)
        varied = [(t, 1), (t + move, 1), (t - move, 1), (t, 1 + factor), (t, 1 - factor)]
        for name, (logits, weight) in zip(VARIATIONS, varied, strict=True):
            fold = np.arange(events) % 5
            histogram.fill(process, name, fold, expit(logits), weight=weight * total / events)
    return histogram


def true_achieved(histogram, edges):
    """The Z that a linear fit to these templates achieves on the true distributions."""
    places = np.abs(np.subtract.outer(edges, histogram.axes["score"].edges)).argmin(axis=1)
    whole = histogram[{"fold": sum}]
    values = np.add.reduceat(whole.values(), places[:-1], axis=-1)
    weights = (whole.variances().sum(axis=-1) / whole.values().sum(axis=-1))[1:, 0]
    t = logit(edges)

    def truth(mean, total, shift):
        nominal = np.diff(norm.cdf(t, mean))
        sides = [np.diff(norm.cdf(t, mean + s * shift, np.hypot(1, JITTER))) for s in (1, -1)]
        tilt = TILT * (mean * nominal - np.diff(norm.pdf(t, mean)))
        return total * np.array([nominal, *sides, nominal + tilt, nominal - tilt])

    def terms(yields):
        signal, backgrounds, both = yields[0, 0], yields[1:, 0], yields[1:].sum(axis=0)
        rates = backgrounds * np.log(list(RATES.values()))[:, None]
        return (
            signal,
            signal / 3 + (1 + weights) @ backgrounds,
            np.r_[rates, (both[1::2] - both[2::2]) / 2],
        )

    signal, variance, shifts = terms(values)
    u = np.linalg.solve(np.diag(variance) + shifts.T @ shifts, signal)
    signal, variance, shifts = terms(np.array([truth(*own) for own in PROCESSES.values()]))
    return u @ signal / np.sqrt(u**2 @ variance + np.square(shifts @ u).sum())


def write_card(folder, by_channel, data_factor=1.0):
    """Returns the path of a card with a channel for each of some histograms."""
    folder.mkdir(parents=True, exist_ok=True)
    with uproot.recreate(folder / "fine.root") as file:
        for channel, histogram in by_channel.items():
            whole = histogram[{"fold": sum}]
            file[f"{channel}/data_obs"] = whole["top", "nominal", :] * data_factor
            for process in PROCESSES:
                for name in VARIATIONS:
                    key = f"{channel}/{process}_{name}".removesuffix("_nominal")
                    file[key] = whole[process, name, :]
    count = len(by_channel)
    lines = [
        "imax * channels",
        "shapes * * fine.root $CHANNEL/$PROCESS $CHANNEL/$PROCESS_$SYSTEMATIC",
        "bin " + " ".join(by_channel),
        "observation" + " -1" * count,
        "-" * 20,
        "bin" + "".join(f" {channel}" * 3 for channel in by_channel),
        "process" + " higgs ww top" * count,
        "process" + " 0 1 2" * count,
        "rate" + " -1 -1 -1" * count,
        "jes shape" + " - 1 1" * count,
        "shower shape" + " - 1 1" * count,
        "ww_rate lnN" + " - 1.1 -" * count,
        "top_rate lnN" + " - - 1.2" * count,
        "* autoMCStats 0",
    ]
    (folder / "card.txt").write_text("\n".join(lines) + "\n")
    return folder / "card.txt"
