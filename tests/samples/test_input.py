"""Axes, arrays and files as people have them."""

import gzip
import json

import awkward as ak
import hist
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot
from coffea import processor
from coffea.analysis_tools import PackedSelection
from coffea.nanoevents import NanoAODSchema
from helpers import AXIS, assert_same, quiet, runner, scarce, templates_of, training, write_tree

import thickbrick_coffea as tb


def counts(axis, x, **more):
    events = tb.Observables(np.array(x), np.zeros(len(x)), **more)
    return templates_of({("b", "background"): events}, tb.Categorizer(axis, [])).histogram.values()[
        0, 0, 0
    ]


def test_round_numbers_land_in_their_bins():
    for bins in range(1, 120):
        for low, step in ((0, 1), (-3, 0.1), (110, 2.5)):
            x = np.round(low + step * np.arange(bins + 1), 6)
            cuts = tb.Categorizer(hist.axis.Regular(bins, low, x[-1]), [np.arange(bins)])
            assert cuts.thresholds(x[:-1])[0].tolist() == list(range(bins))
    decades = hist.axis.Regular(5, 1, 1e5, transform=hist.axis.transform.log)
    assert counts(decades, 10.0 ** np.arange(5)).tolist() == [1] * 5


@pytest.mark.parametrize(
    "axis",
    [hist.axis.Regular(2, 0, 1, overflow=False), hist.axis.Variable([0, 0.3, 1], flow=False)],
)
def test_an_axis_without_overflow_holds_its_upper_edge(axis):
    x = [0.0, 0.9, 1.0, 1.0, 1.1]
    assert counts(axis, x).tolist() == hist.Hist(axis).fill(x).values().tolist() == [1, 3]
    exported = tb.export.correction_set(tb.Categorizer(axis, [])).to_evaluator()["category"]
    assert exported.evaluate(np.array(x), 0.5).tolist() == [0, 0, 0, 0, -1]


def test_events_off_the_axis_that_the_user_will_not_expect():
    growing = hist.axis.IntCategory([1, 2], growth=True)
    assert counts(growing, [1, 2, 2]).tolist() == [1, 2]
    with pytest.warns(tb.AnalysisWarning, match="growth=True"):
        counts(growing, [1, 2, 3])
    with pytest.warns(tb.AnalysisWarning, match="GeV against MeV"):
        counts(AXIS, [125e3, 126e3])


def test_columns_of_scores():
    events = scarce(0)
    column = events.score[:, None]
    for score in (column, column.tolist(), ak.Array(column), ak.Array(column.tolist())):
        assert_same(events._replace(score=score).sums(), events.sums())
    for score in (np.c_[1 - column, column], ak.Array(np.c_[1 - column, column])):
        with pytest.raises(tb.InputError, match=r"2 columns.*\[:, 1\]"):
            events._replace(score=score).sums()


def test_an_empty_selection_passes_all():
    assert counts(AXIS, [120.0] * 3, mask=PackedSelection()).sum() == 3


@pytest.mark.parametrize("padding", [-99999.0, -99.0, -1.0, 9.0])
def test_other_padding_is_noticed(padding):
    events = scarce(0)
    events.score[:40] = padding
    with pytest.warns(tb.AnalysisWarning, match="list it in sentinels"):
        events.sums()
    with quiet():
        assert events.sums(sentinels=padding).cutflow["arrays"]["invalid score"].events == 40


@pytest.mark.parametrize("name", ["fileset.json.gz", "fileset.yaml.gz"])
def test_gzipped_filesets(fileset, tmp_path, name):
    (tmp_path / name).write_bytes(packed := gzip.compress(json.dumps(fileset).encode()))
    assert tb.load_fileset(tmp_path / name) == tb.load_fileset(fileset)
    (tmp_path / name).write_bytes(packed[:-20])
    with pytest.raises(tb.InputError, match="not a whole gzip file"):
        tb.load_fileset(tmp_path / name)


def test_several_trees_of_one_file_share_its_runs_tree(tmp_path):
    with uproot.recreate(path := tmp_path / "a.root") as file:
        for name, n in (("ee", 100), ("mumu", 200)):
            file.mktree(name, {"s": "f8", "genWeight": "f8"}).extend(
                {"s": np.ones(n), "genWeight": np.ones(n)}
            )
        file.mktree("Runs", {"genEventSumw": "f8"}).extend({"genEventSumw": [1000.0]})
    metadata = {"role": "signal", "xsec": 1, "sum_genweights": "runs"}
    fileset = {"h": {"files": [f"{path}:ee", f"{path}:mumu"], "metadata": metadata}}
    apply = tb.ApplicationProcessor(
        lambda e: tb.Observables(None, e.s), tb.Categorizer(None, []), luminosity=10
    )
    assert tb.run(
        runner(), tb.load_fileset(fileset), apply
    ).histogram.values().sum() == pytest.approx(3)


def test_a_parquet_footer_is_parsed_once_for_each_chunk(tmp_path, monkeypatch):
    pq.write_table(pa.table({"score": np.linspace(0, 1, 900)}), tmp_path / "a.parquet")
    fileset = {"b": {"files": [tmp_path / "a.parquet"], "metadata": {"role": "background"}}}
    parsed, original = [], pq.ParquetFile.__init__

    def counted(self, source, **options):
        parsed.append(options.get("metadata") is None)
        original(self, source, **options)

    monkeypatch.setattr(pq.ParquetFile, "__init__", counted)
    step = tb.ApplicationProcessor(
        lambda e: tb.Observables(None, e.score), tb.Categorizer(None, [])
    )
    tb.run(runner(chunksize=300), fileset, step)
    assert sum(parsed) == 3 + 1  # and once to find the chunks


def test_parquet_with_text_gaps_records_and_row_groups(tmp_path):
    random = np.random.default_rng(0)
    flavour, score, jets = (
        random.choice(["ee", "mumu"], 1000),
        random.random(1000),
        random.integers(0, 3, 1000),
    )
    table = {"flavour": flavour, "('score', '0')": score, "jets": pa.array(jets, mask=jets == 0)}
    table |= {
        "era": pa.array(flavour).dictionary_encode(),
        "met": [{"pt": 1.0}] * 1000,
        "pts": [[1.0] * n for n in jets],
    }
    pq.write_table(pa.table(table), tmp_path / "a.parquet", row_group_size=130)

    def observe(events):
        weight = events.met.pt * ak.num(events.pts)
        return tb.Observables(events.flavour, events.score_0, mask=events.jets > 1, weight=weight)

    cuts = tb.Categorizer(hist.axis.StrCategory(["ee", "mumu"]), [0.5])
    fileset = {"b": {"files": [tmp_path / "a.parquet"], "metadata": {"role": "background"}}}
    found = tb.run(runner(chunksize=300), fileset, tb.ApplicationProcessor(observe, cuts))
    truth = [
        [2 * ((flavour == f) & ((score >= 0.5) == c) & (jets > 1)).sum() for f in ("ee", "mumu")]
        for c in (0, 1)
    ]
    assert found.histogram.values()[0, 0].tolist() == truth


def misspelt(events):
    return tb.Observables(events.mas, events.bdt)


@pytest.mark.parametrize("kind", ["iterative", "futures", "dask"])
def test_a_mistake_in_observe_gives_one_message(fileset, kind, request, capsys):
    executor = {
        "iterative": lambda: processor.IterativeExecutor(),
        "futures": lambda: processor.FuturesExecutor(),
        "dask": lambda: processor.DaskExecutor(
            client=request.getfixturevalue("client"), status=False
        ),
    }[kind]()
    with pytest.raises(
        tb.InputError, match=r"AttributeError.*'mas'.*test_input\.py, line"
    ) as caught:
        tb.run(runner(executor, skipbadfiles=True), {"zz": fileset["zz"]}, training(misspelt))
    assert "Traceback" in caught.value.details
    assert "Traceback" not in capsys.readouterr().err + str(caught.value)


def fileset_of(path, name="b"):
    return {name: {"files": {str(path): "Events"}, "metadata": {"role": "background"}}}


@pytest.mark.parametrize("statistics", [True, False])
@pytest.mark.parametrize("how", ["run", pytest.param("plain", marks=pytest.mark.new_coffea)])
def test_none_in_parquet_stays_none_beside_text(tmp_path, how, statistics, request):
    turn = np.arange(90) % 3
    table = {
        "pt": [[[None], [50.0], [20.0, None]][i] for i in turn],
        "tags": pa.array([[None, [1], []][i] for i in turn], pa.list_(pa.int32())),
        "n": pa.array(turn, mask=turn == 2),
        "era": np.where(turn == 0, "A", "B"),
    }
    path = tmp_path / "a.parquet"
    pq.write_table(pa.table(table), path, row_group_size=40, write_statistics=statistics)

    def observe(events):
        weight = (
            ak.fill_none(events.n, 7) + 10 * ak.is_none(events.tags) + 100 * (events.era == "A")
        )
        veto = ak.fill_none(events.pt[:, 0], 0) < 30
        return tb.Observables(None, np.zeros(len(events)), weight=weight, mask=veto)

    apply = tb.ApplicationProcessor(observe, tb.Categorizer(None, []))
    if how == "run":
        templates = tb.run(runner(chunksize=50), fileset_of(path), apply)
    else:
        executor = processor.DaskExecutor(client=request.getfixturevalue("client"), status=False)
        templates = runner(executor, chunksize=50, format="parquet")(fileset_of(path), apply)
    assert templates.histogram.values().sum() == 30 * 110 + 30 * 7


@pytest.mark.parametrize("kind", ["iterative", "dask"])
def test_accents_in_paths_and_names(tmp_path, kind, request):
    (folder := tmp_path / "données").mkdir()
    table = {"mass": np.full(40, 120.0), "bdt": np.zeros(40)}
    write_tree(folder / "é.root", table)
    pq.write_table(pa.table(table), folder / "ü.parquet")
    executor = None
    if kind == "dask":
        executor = processor.DaskExecutor(client=request.getfixturevalue("client"), status=False)
    apply = tb.ApplicationProcessor(
        lambda e: tb.Observables(e.mass, e.bdt), tb.Categorizer(AXIS, [])
    )
    templates = tb.run(runner(executor), fileset_of(folder, "Zγ"), apply)
    assert templates.histogram["Zγ", ...].values().sum() == 80


def test_lists_of_probabilities_are_the_outputs_of_a_score(tmp_path):
    random = np.random.default_rng(0)
    outputs, path = random.dirichlet([1, 1, 1], 200), tmp_path / "a.parquet"
    table = {"mass": random.uniform(110, 140, 200), "nn": list(outputs), "jets": list(2 * outputs)}
    pq.write_table(pa.table(table), path)
    sums = tb.run(
        runner(),
        fileset_of(path),
        training(lambda e: tb.Observables(e.mass, e.nn), luminosity=None),
    )
    assert sums.outputs == ("class_0", "class_1", "class_2")
    with pytest.raises(tb.InputError, match="multiclass network, give them as a dict"):
        tb.run(runner(), fileset_of(path), training(lambda e: tb.Observables(e.mass, e.jets)))


def test_too_many_bins_are_refused_before_their_edges_are_looked_at():
    # Looking at the edges would find that these axes are circular.
    wide, wider = (hist.axis.Regular(bins, 0, 1, circular=True) for bins in (10**6, 10**7))
    for make in (
        lambda: tb.TrainingProcessor(None, wide),
        lambda: tb.ApplicationProcessor(None, tb.Categorizer(None, [0.5]), axis=wide),
        lambda: tb.Categorizer(wider, []),
    ):
        with pytest.raises(tb.InputError, match="over the limit"):
            make()


@pytest.mark.new_coffea
def test_none_reaches_the_collections_of_a_schema(tmp_path):
    table = {name: [1, 1] for name in ("run", "luminosityBlock", "event")}
    table |= {f"Jet_{name}": [[1.0, 2.0]] * 2 for name in ("eta", "phi", "mass")}
    table |= {"nJet": [2, 2], "Jet_pt": [[50.0, None], [40.0, 30.0]]}
    pq.write_table(pa.table(table), path := tmp_path / "a.parquet")

    def observe(events):
        return tb.Observables(None, np.zeros(2), weight=ak.fill_none(events.Jet.pt[:, 1], 5))

    apply = tb.ApplicationProcessor(observe, tb.Categorizer(None, []))
    templates = tb.run(runner(schema=NanoAODSchema), fileset_of(path), apply)
    assert templates.histogram.values().sum() == 35
