"""As analyses are written: cut, then score, once for each shift; and on ntuples of their own."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from coffea import processor
from helpers import AXIS, CUTS, XSECS, application, runner, training, true_weights, write_tree

import thickbrick_coffea as tb

SHIFTS = {"nominal": 0.0, "scaleUp": 1.5, "scaleDown": -1.5}


def selected(table, shift):
    return np.asarray(table["passed"]) & (np.asarray(table["mass"]) + shift > 117)


def expected(tables, name, variation):
    table, shift = tables[name], SHIFTS[variation]
    x = table["mass"].astype(float) + shift
    weight = true_weights(name, table) * selected(table, shift)
    return np.histogram2d(CUTS(x, table["bdt"]), x, [np.arange(4), AXIS.edges], weights=weight)[0]


def of_selected(events, shift):
    own = events[mask := selected(events, shift)]
    weight = own.genWeight * own.sf if "sf" in events.fields else None
    fields = {"x": np.asarray(own.mass, float) + shift, "score": own.bdt, "weight": weight}
    return own, mask, fields


class Loop(processor.ProcessorABC):
    def __init__(self, ours, style):
        self.ours, self.style = ours, style

    def process(self, events):
        outputs, shifts = [], {}
        for name, shift in SHIFTS.items():
            own, mask, fields = of_selected(events, shift)
            shifts[name] = fields | {"mask": mask}
            if self.style == "cut events":
                outputs.append(
                    self.ours.fill(
                        own, tb.Observables(**fields, event_id=own.event), variation=name
                    )
                )
            elif self.style == "a call for each":
                outputs.append(
                    self.ours.fill(
                        events, tb.Observables(**shifts[name], event_id=own.event), variation=name
                    )
                )
        if self.style == "one call":
            observables = tb.Observables(
                **shifts.pop("nominal"), event_id=events.event, variations=shifts
            )
            outputs.append(self.ours.fill(events, observables))
        return {"ours": processor.accumulate(outputs)}

    def postprocess(self, output):
        output["ours"] = self.ours.postprocess(output["ours"])
        return output


@pytest.mark.parametrize("style", ["one call", "a call for each", "cut events"])
def test_shifts_with_their_own_selections_equal_numpy(style, fileset, tables, tmp_path):
    for name in XSECS if style == "cut events" else ():
        fileset[name]["metadata"]["sum_genweights"] = float(tables[name]["genWeight"].sum())
    runner(chunksize=1000)(fileset, Loop(application(None), style))["ours"].save(tmp_path / "t.zip")
    templates = tb.Templates.load(tmp_path / "t.zip")
    for name in tables:
        for variation in SHIFTS if name != "data" else ["nominal"]:
            found = templates.histogram[name, variation, :, :].values()
            np.testing.assert_allclose(found, expected(tables, name, variation), rtol=1e-6)
        assert sum(count.events for count in templates.cutflow[name].values()) == len(
            tables[name]["mass"]
        )
    assert (
        templates.cutflow_of("scaleUp")["zz"]["failed selection"].events
        == (~selected(tables["zz"], 1.5)).sum()
    )

    sums = runner(chunksize=1000)(fileset, Loop(training(None, variations=True), style))["ours"]
    result = tb.train(sums, 1, model=tb.FitModel())
    uncut = runner()(fileset, Loop(application(None, result.categorizer), "one call"))["ours"]
    assert result.expected_fit.impacts["scale"] == pytest.approx(
        uncut.expected_fit().impacts["scale"], rel=1e-6
    )


def test_what_would_give_a_wrong_yield_is_refused(fileset):
    def cause(style, loop=Loop):
        with pytest.raises(Exception) as caught:
            runner()(fileset, loop(application(None), style))
        return str(caught.value.__cause__ or caught.value)

    class Twice(Loop):
        def process(self, events):
            return processor.accumulate([super().process(events), super().process(events)])

    class Unknown(Loop):
        def process(self, events):
            _, mask, fields = of_selected(events, 0)
            wider = {"up": {"mask": selected(events, 1.5)}}
            return self.ours.fill(events, tb.Observables(**fields, mask=mask, variations=wider))

    assert "give sum_genweights" in cause("cut events")
    assert "call fill with variation=" in cause("one call", Twice)
    assert "their x is not known" in cause("one call", Unknown)


@pytest.fixture
def ntuple(tables, tmp_path):
    """One folder of parts that holds all the simulation."""
    columns = {key: np.concatenate([tables[n][key] for n in XSECS]) for key in ("mass", "bdt")}
    columns["weight"] = np.concatenate([true_weights(n, tables[n]) for n in XSECS])
    columns["sample"] = np.repeat(list(XSECS), [len(tables[n]["mass"]) for n in XSECS])
    (folder := tmp_path / "all.parquet").mkdir()
    for i, rows in enumerate(
        np.array_split(np.random.default_rng(0).permutation(len(columns["mass"])), 3)
    ):
        pq.write_table(
            pa.table({k: v[rows] for k, v in columns.items()}), folder / f"part{i}.parquet"
        )
    (folder / "_metadata").write_text("not a part")
    return folder, columns


def test_a_column_names_the_process_in_a_folder_of_parts(ntuple, tmp_path):
    folder, columns = ntuple

    def observe(events):
        shift = {"scaleUp": {"mask": events.mass > 120}}
        return tb.Observables(
            events.mass,
            events.bdt,
            weight=events.weight,
            label=events["sample"] == "higgs",
            process=events["sample"],
            variations=shift,
        )

    tb.run(runner(chunksize=2500), folder, tb.ApplicationProcessor(observe, CUTS)).save(
        tmp_path / "t.zip"
    )
    templates, category = (
        tb.Templates.load(tmp_path / "t.zip"),
        CUTS(columns["mass"], columns["bdt"]),
    )
    assert templates.roles == {"higgs": "signal", "top": "background", "zz": "background"}
    assert list(templates.cutflow) == list(templates.coverage) == ["all"]
    for name in XSECS:
        for variation, mask in (("nominal", True), ("scaleUp", columns["mass"] > 120)):
            weight = columns["weight"] * (columns["sample"] == name) * mask
            np.testing.assert_allclose(
                templates.histogram[name, variation, :, sum].values(),
                np.bincount(category + 1, weight)[1:],
            )
    sums = tb.run(runner(), folder, tb.TrainingProcessor(observe, AXIS))
    assert (
        "top"
        in tb.train(sums, 1, model=tb.FitModel(rates={"top": {"top": 1.1}})).expected_fit.impacts
    )


def test_an_unused_weight_is_noticed(ntuple):
    step = tb.TrainingProcessor(
        lambda events: tb.Observables(events.mass, events.bdt, label=events["sample"] == "higgs"),
        AXIS,
    )
    with pytest.warns(tb.AnalysisWarning, match="'weight', which is NOT USED"):
        tb.run(runner(), ntuple[0], step)


@pytest.mark.parametrize("overlap", [0, 60])
def test_an_event_in_two_collision_datasets_is_noticed(overlap, tables, tmp_path, recwarn):
    parts = {"muons": slice(3000 + overlap), "electrons": slice(3000, None)}
    fileset = {
        name: {
            "files": [
                write_tree(
                    tmp_path / f"{name}.root", {k: v[rows] for k, v in tables["data"].items()}
                )
            ],
            "metadata": {"role": "data"},
        }
        for name, rows in parts.items()
    }
    found = tb.run(runner(chunksize=500), fileset, application()).warnings
    assert ["in both 'electrons' and 'muons'" in text for text in found] == [True] * bool(overlap)


@pytest.mark.parametrize("metadata", [{"role": "background"}, {"isMC": False, "data_driven": True}])
def test_data_less_simulation_is_one_background_with_no_warning(metadata, fileset, tables):
    fileset["fakes_data"] = {
        "files": fileset["data"]["files"],
        "metadata": {"process": "fakes", **metadata},
    }
    fileset["fakes_zz"] = {
        "files": fileset["zz"]["files"],
        "metadata": {**fileset["zz"]["metadata"], "process": "fakes"},
    }

    def observe(events):
        weight = events.genWeight * events.sf if "sf" in events.fields else np.ones(len(events))
        if events.metadata.get("process") != "fakes":
            return tb.Observables(events.mass, events.bdt, weight=weight, mask=events.passed)
        return tb.Observables(
            events.mass,
            events.bdt,
            weight=weight * (-0.05 if "sf" in events.fields else 0.05),
            mask=~events.passed,
        )

    def total(name):
        table = tables[name]
        return true_weights(name, table)[
            ~table["passed"] & (CUTS(table["mass"], table["bdt"]) >= 0)
        ].sum()

    templates = tb.run(runner(), fileset, application(observe))
    assert templates.histogram["fakes", "nominal", sum, sum].value == pytest.approx(
        0.05 * (total("data") - total("zz"))
    )
    assert templates.warnings == tb.run(runner(), fileset, training(observe)).warnings == []
