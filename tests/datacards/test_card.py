"""What the lines of a card mean, and the errors on those that mean nothing."""

import pytest

import thickbrick_coffea as tb
from thickbrick_coffea.datacards.card import Card

HEADER = """Combination of a=a.txt b=b.txt
imax 2 number of bins
shapes * * all.root $PROCESS
shapes bkg * bkg.root $PROCESS
shapes * b b.root $PROCESS
bin a b
observation 1 2
bin a a b b
process -1 1 -1 1
process sig bkg sig bkg
rate 1 2 3 4
"""


def card_with(tmp_path, lines, header=HEADER):
    (tmp_path / "card.txt").write_text(header + lines)
    return Card(tmp_path / "card.txt")


def test_the_line_of_a_channel_goes_before_that_of_a_process(tmp_path):
    card = card_with(tmp_path, "")
    files = [card.shapes_line(c.channel, c.process).words[3] for c in card.columns]
    assert files == ["all.root", "bkg.root", "b.root", "b.root"]
    assert [(c.is_signal, c.rate) for c in card.columns] == [(1, 1), (0, 2), (1, 3), (0, 4)]


def test_each_kind_of_line_acts_on_its_columns(tmp_path):
    card = card_with(
        tmp_path,
        """lumi[nofloat] lnN 1.25 0.8/1.5 -- 0 a comment
        #old lnN 2 2 2 2
        jes shapeN 0.5 - - 1 # another
        sideband gmN 3 - 0.5 - -
        wide lnU - - - 2
        norm rateParam * b* 1.5 [0,5]
        fixed rateParam a sig 2 [2,2]
        known rateParam b sig 4
        known param 4 1
        norm flatParam
        theory group = lumi jes
        a* autoMCStats 10 0 1
        """,
    )
    rates = [column.rates for column in card.columns]
    assert rates == [
        {"lumi": (0.8, 1.25)},
        {"lumi": (0.8, 1.5), "sideband": (1 / 1.5, 1.5)},
        {"known": (0.8, 1.25)},
        {},
    ]
    factors = [{name: s.factor for name, s in c.shapes.items()} for c in card.columns]
    assert factors == [{"jes": 0.5}, {}, {}, {"jes": 1}]
    assert [column.free for column in card.columns] == [[], ["norm"], [], ["wide", "norm"]]
    assert [column.scale for column in card.columns] == [2, 1.5, 4, 1.5]
    assert (card.with_mc_statistics, card.not_counted) == ({"a"}, {})


def test_formulas_and_edits_are_set_aside(tmp_path):
    card = card_with(
        tmp_path,
        "f rateParam a bkg (@0*__import__('os').abort()) x\nx extArg 1 [0,2]\n"
        "nuisance edit drop bkg a lumi\nmass param 125 1\n",
    )
    assert [[line.number for line in lines] for lines in card.not_counted.values()] == [
        [12],
        [13, 14, 15],
    ]
    assert all(column.scale == 1 and not column.free for column in card.columns)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rate 1 2 3 4", "rate 1 2 3", "line 11: it has 3 of the 4 entries"),
        ("rate 1 2 3 4", "rate 1 2 3 nan", "line 11: 'nan' is not a number"),
        ("rate 1 2 3 4", "rate 0 2 0 4", "line 9: the card has no signal"),
        ("-1 1 -1 1", "2 1 2 1", "line 9: the card has no signal"),
        ("-1 1 -1 1", "0 1 2 1", "line 9: sig is signal and background"),
        ("bin a a b b", "bin a a a b", "line 10: a process stands twice"),
        ("rate 1 2 3 4", "", "lacks the lines bin, process, process and rate"),
        ("* b b.root $PROCESS", "* b", "line 5: it has 2 of the 3"),
        ("shapes * b", "shapes * *", "line 5: .* has a shapes line already"),
        ("3 4\n", "3 4\nlumi lnN 1.1 1.1 1.1", "line 12: it has 3 of the 4"),
        ("3 4\n", "3 4\nlumi lnN 1,1 - - -", "line 12: '1,1' is not a number"),
        ("3 4\n", "3 4\nlumi lnN -1.1 - - -", "line 12: the entry -1.1 is not positive"),
        ("3 4\n", "3 4\nlumi lnn 1.1 - - -", "line 12: Combine has no lines of the kind 'lnn'"),
        ("3 4\n", "3 4\nnorm rateParam c bkg 1", "line 12: 'c' matches no channel"),
    ],
)
def test_an_error_names_the_line_and_the_cause(tmp_path, old, new, message):
    with pytest.raises(tb.InputError, match=message):
        card_with(tmp_path, "", HEADER.replace(old, new))
