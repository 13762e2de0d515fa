"""Ids, directions and modes, as AequilibraE and others write them. All files are invented."""

import pytest

from gmns_support import ENDS, heard, network, read
from io_support import strict
from unsim_torch import TrafficWarning

pytestmark = strict


def ways(s):
    return {name: "".join(s.link(name)[1:3]) for name in s.links}


@pytest.mark.parametrize(
    ("header", "rows", "expected"),
    [
        ("from_node_id,to_node_id", ["a,b", "b,c"], {"1": "ab", "2": "bc"}),
        (ENDS, [",a,b", "1.0,b,c", ",c,a"], {"row_1": "ab", "1": "bc", "3": "ca"}),
        (ENDS, ["7,a,b", "7,b,a"], {"7": "ab", "7_reverse": "ba"}),
        (  # AequilibraE marks the first of a pair as undirected, and swaps the nodes of the second
            f"{ENDS},directed,dir_flag",
            ["1,a,b,0,1", "2,b,c,1,1", "1,b,a,1,-1", "3,c,a,1,-1"],
            {"1": "ab", "2": "bc", "1_reverse": "ba", "3": "ca"},
        ),
        (f"{ENDS},dir_flag", ["1,a,b,0", "2,b,a,-1"], {"1": "ab", "2": "ba"}),
        (
            f"{ENDS},direction",
            ["1,a,b,0", "2,b,c,-1", "3,c,a,1"],
            {"1": "ab", "1_reverse": "ba", "2": "cb", "3": "ca"},
        ),
    ],
)
def test_ids_and_directions(tmp_path, header, rows, expected):
    assert ways(read(network(tmp_path, header, *rows))) == expected


@pytest.mark.parametrize(
    ("header", "rows", "expected", "message"),
    [
        (f"{ENDS},dir_flag", ["1,a,b,0"], {"1": "ab", "1_reverse": "ba"}, "taken to be two-way"),
        (f"{ENDS},dir_flag", ["1,a,b,-1"], {"1": "ab"}, "dir_flag of -1"),
        (f"{ENDS},direction", ["1,a,b,both"], {"1": "ab"}, "'direction'"),
        (ENDS, ["9,a,b", "9,b,c", "9,c,a"], {"1": "ab", "2": "bc", "3": "ca"}, "numbered from 1"),
        (
            f"{ENDS},directed",
            ["1,a,b,0", "2,b,a,1"],
            {"1": "ab", "1_reverse": "ba", "2": "ba"},
            "two links run that way",
        ),
        (f"{ENDS},directed,allowed_uses", ["1,a,b,0,c", "1,b,a,1,t"], {"1": "ab"}, "'1_reverse'"),
    ],
)
def test_doubtful_ids_and_directions_are_named(tmp_path, header, rows, expected, message):
    with pytest.warns(TrafficWarning, match=message):
        assert ways(read(network(tmp_path, header, *rows))) == expected


@pytest.mark.parametrize(
    ("uses", "modes", "open_to", "closed_to"),
    [
        (None, "car,c\ntram,t\nwalk,w\nbike,b", ["tc", "cMT", "c"], ["wb", "T", "bicycle"]),
        (["c"], "car,c\ntram,t\nwalk,w\nbike,b", ["tc"], ["wb"]),
        ("tram", "car,c\ntram,t", ["tc", "t"], ["c"]),
        (None, "auto,x\ncycle,c", ["xc"], ["c"]),
        (None, None, ["cwbt", "a", "w;p", "['auto', 'bike']", "bike auto"], ["truck", "pt", "w"]),
        ("hov,truck", None, ["truck", "sov|hov", "all"], ["auto", "c"]),
    ],
)
def test_modes_by_name_and_letter(tmp_path, uses, modes, open_to, closed_to):
    rows = [f'{n},a,b,"{cell}"' for n, cell in enumerate(open_to + closed_to)]
    network(
        tmp_path, f"{ENDS},allowed_uses", *rows, use_definition=modes and f"use,mode_id\n{modes}"
    )
    s, said = heard(tmp_path, **({"uses": uses} if uses else {}))
    assert s.links == [str(n) for n in range(len(open_to))]
    assert len(said) == 1 and ", ".join(map(repr, closed_to)) in said[0]


def test_the_refusal_lists_the_uses_found(tmp_path):
    with pytest.raises(ValueError, match=r"only 'x', 'y'\. Pass uses"):
        read(network(tmp_path, f"{ENDS},allowed_uses", "1,a,b,x", "2,b,c,y"))
