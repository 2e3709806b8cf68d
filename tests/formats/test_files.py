"""Files as people save them give the result of a clean one, or an error that names the cause."""

import contextlib
import datetime
import math

import dendropy
import numpy as np
import openpyxl
import pandas
import pytest
import torch
from conftest import CONFIGS
from hypothesis import given, settings
from hypothesis import strategies as st
from truth import NAN, close

import torchbffg as bffg
from torchbffg.formats import newick
from torchbffg.formats import text as text_files
from torchbffg.formats.alignments import Alignment
from torchbffg.formats.config import read_config

TREE = bffg.Graph.from_newick("((Homo_sapiens:1,'Pan é':2):1,Mus:3);")
CLEAN = "name,mass,span\nHomo_sapiens,1.5,1200\nPan é,-2.25,NA\nMus,3,0.5\n"
VALUES = [[1.5, 1200], [-2.25, NAN], [3, 0.5]]


@pytest.fixture
def saved(tmp_path):
    def save(content, name="file.txt"):
        (tmp_path / name).unlink(missing_ok=True)  # some file systems wait for the disk if a file is written over
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def tips(path, **options):
    return TREE.observe(bffg.read_table(path), **options).y[TREE.leaves]


TABLES = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "padded end": CLEAN + "\0" * 9 + "\x1a",
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Traits of mammals\n\n" + CLEAN,
    "title with a comma": "Traits of mammals, exported in May\n" + CLEAN,
    "padded title": "Traits,,\n,,\n" + CLEAN,
    "comments": "# made by hand, twice, today\n# v2\n" + CLEAN,
    "empty rows and columns": CLEAN.replace("\n", ",,\n\n,,,,\n"),
    "header repeated": CLEAN.replace("Mus", "name,mass,span\nMus"),
    "R row names": CLEAN.replace("name,", '"",'),
    "R short header": CLEAN.replace("name,", ""),
    "R row numbers": '"",name,mass,span\n"1",Homo_sapiens,1.5,1200\n"2",Pan é,-2.25,NA\n"3",Mus,3,0.5\n',
    "aligned with blanks": 'name  mass span\nHomo_sapiens 1.5  1200\n"Pan é"  -2.25 NA\nMus 3 0.5\n',
    "names last": "mass,span,name\n1.5,1200,Homo_sapiens\n-2.25,,Pan é\n3,0.5,Mus\n",
    "spelling of names": CLEAN.replace("Homo_sapiens", " homo  SAPIENS\u00a0").replace("é", "e\u0301"),
    "spelling of numbers": CLEAN.replace("1200", '"1,200"').replace("-", "−").replace("0.5", "5E-1"),
    **{f"missing as {word}": CLEAN.replace("NA", word) for word in ("", "n/a", "NaN", "?", "-", "NULL", "#N/A", ".")},
}


@pytest.mark.parametrize("variant", TABLES)
def test_tables(saved, variant):
    close(tips(saved(TABLES[variant])), VALUES)


def test_a_legacy_code_page_is_read_aloud(saved):
    with pytest.warns(bffg.DataWarning, match="Windows-1252"):
        close(tips(saved(CLEAN.encode("cp1252"))), VALUES)
    assert bffg.read_table(saved("a,b\nŁoś,1".encode("cp1250")), encoding="cp1250").rows[0][0] == "Łoś"


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["Temp_°C", "µg", "José Peña", "a–b", "Ångström", "d’Orbigny"]),
        ("cp1251", ["Волк", "Лиса Медведь"]),
        ("shift_jis", ["オオカミ", "山田太郎"]),
        ("cp1253", ["Λύκος"]),
    ],
)
def test_one_name_in_a_code_page_is_enough_to_read_it(saved, encoding, names):
    for name in names:
        with pytest.warns(bffg.DataWarning, match="is not UTF-8"):
            table = bffg.read_table(saved(f"species,mass\n{name},1.2\nFelis,3.4\n".encode(encoding)))
        assert table.rows[0] == [name, "1.2"]


def test_an_accent_at_the_end_of_a_long_file_is_read(saved):
    assert bffg.read_table(saved("a,b\n" + "x,1\n" * 60000 + "é,2\n")).rows[-1] == ["é", "2"]


def test_spreadsheets_and_data_frames(saved, tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Traits"],
        [],
        ["name", "mass", "span"],
        ["Homo sapiens", 1.5, 1200],
        ["Pan é", -2.25, None],
        ["Mus", 3, 0.5],
    ]:
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    close(tips(tmp_path / "book.xlsx"), VALUES)
    for options in ({}, {"index_col": 0}):
        close(TREE.observe(pandas.read_csv(saved(CLEAN), **options)).y[TREE.leaves], VALUES)
    book.active["B4"] = "=1+1"
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(bffg.InputError, match="row 4: a formula has no stored value"):
        tips(tmp_path / "book.xlsx")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1.5", "1.5kg"), r"line 2, column 'mass': '1.5kg' is not a finite number"),
        (CLEAN.replace("Mus", "Muss"), r"'Muss' \(nearest: 'Mus'\).*--drop-unmatched"),
        (CLEAN.replace("3,", "3,4,"), "line 4: 4 cells under a header of 3"),
        (CLEAN.partition("\n")[2], "no header"),
        (CLEAN.replace("span", "mass"), "a name of its own"),
        ('name,mass\nMus,"1,200"\nHomo_sapiens,900\nPan é,3', "decimal mark or a thousands separator"),
        ("name;mass\nMus;1.200\nHomo_sapiens;900\nPan é;3", "decimal mark or a thousands separator"),
        ("name,mass,mass_se\nMus,1,\nHomo_sapiens,2,0.1\nPan é,3,1", "line 2.*not a standard error"),
        ("", "empty"),
        (b"\x1f\x8b\x08\x00\x00\xff", "not a text file|not valid"),
    ],
)
def test_tables_that_are_refused(saved, content, message):
    with pytest.raises(bffg.InputError, match=message):
        tips(saved(content))


def test_tips_without_rows_and_rows_without_tips(saved):
    with pytest.warns(bffg.DataWarning) as caught:
        y = tips(saved(CLEAN.replace("Mus", "Rattus")), drop_unmatched=True)
    assert (
        "'Rattus'" in str(caught[0].message)
        and "count as missing: 'Mus'" in str(caught[1].message)
        and y[2].isnan().all()
    )
    with pytest.raises(bffg.InputError, match="could be any of 'a_b', 'A B'"):
        bffg.Graph.from_newick("(a_b,'A B');").observe({"a b": 1.0})


def test_a_column_of_notes(saved):
    with pytest.warns(bffg.DataWarning, match="left out 'notes'"):
        close(tips(saved(CLEAN.replace("\n", ",checked\n").replace("checked", "notes", 1))), VALUES)
    with pytest.raises(bffg.InputError, match="no states in common.*--columns"):
        tips(saved("name,diet,notes\nMus,seed,old\nPan é,fruit,new\nHomo_sapiens,seed,old"))


def test_repeated_rows_and_standard_errors(saved):
    graph = TREE.observe(
        bffg.read_table(saved("name,mass,mass SE\nMus,1,0.1\nHomo_sapiens,2,0.2\nMus,3,0.3\nPan é,4,0"))
    )
    assert graph.columns == ["mass"] and graph.repeat_index.tolist() == [graph.vertex("Mus")]
    close(torch.cat([graph.y_se[TREE.leaves], graph.repeat_y, graph.repeat_se]).flatten(), [0.2, 0, 0.1, 3, 0.3])


def test_states_as_labels(saved):
    with pytest.warns(bffg.DataWarning, match="'Day.' differs"):
        graph = TREE.observe(
            bffg.read_table(saved("name,a,b\nHomo_sapiens,day,none\nPan é,day&night,n/a\nMus,Day.,night/none"))
        )
    assert graph.labels == ["day", "night", "none"]
    close(graph.y[TREE.leaves], [[0, 2], [NAN, NAN], [0, NAN]])
    assert graph.allowed[TREE.leaves].nonzero().tolist() == [[1, 0, 0], [1, 0, 1], [2, 1, 1], [2, 1, 2]]


def test_series(saved):
    graph = bffg.Graph.from_series(
        bffg.read_table(saved("who,t,y\nb,5,1\na,2.5,2\na,1,3\na,2.5,4\nb,7,NA")), "t", subject="who"
    )
    assert (
        graph.edge_index.tolist() == [[0, 2], [1, 3]]
        and graph.edge_length.tolist() == [1.5, 2]
        and graph.repeat_y.tolist() == [[4]]
    )
    close(graph.y.flatten(), [3, 2, 1, NAN])


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%Y-%m-%dT%H:%M:%S"])
def test_dates(saved, form):
    days = [datetime.date(2024, 3, 1), datetime.date(2024, 2, 27), datetime.date(2024, 4, 2)]
    graph = bffg.Graph.from_series(
        bffg.read_table(saved("day,y\n" + "".join(f"{day:{form}},1\n" for day in days))), "day"
    )
    assert graph.time.tolist() == [0, 3, 35]


def test_ambiguous_dates_are_not_guessed(saved):
    table = bffg.read_table(saved("day,y\n01/02/2024,1\n01/03/2024,2"))
    with pytest.raises(bffg.InputError, match="line 2.*day or the month first"):
        bffg.Graph.from_series(table, "day")
    assert bffg.Graph.from_series(table, "day", date_format="%d/%m/%Y").time.tolist() == [0, 29]


NEXUS = """#NEXUS [it's a comment; with a semicolon]
begin taxa; dimensions ntax=3; taxlabels a 'b''s' c; end;
BEGIN TREES; %s TREE * one [&lnP=-1,x={1,2}] = [&R] %s END;"""
TREES = {
    "plain": "((a:1,'b''s':0.02):0.5,c:3);",
    "support, root edge, exponent": "((a:1,'b''s':2E-2)0.95/87:.5,c:+3.)100:7;",
    "comments and line breaks": "[&R] (\n (a[&rate={1,2},n='x']:[&h=1]1 , b's : 0.0\n2[a [nested] one]):0.5,\r\n c:3)",
    "translate": NEXUS % ("translate 1 c, 2 'b''s', 3 a;", "((3[&r=1]:1,2:0.02):0.5,1:3);"),
    "taxon numbers": NEXUS % ("", "((1:1,2:0.02):0.5,3:3);"),
    "utf-16": "((a:1,'b''s':0.02):0.5,c:3);".encode("utf-16"),
}


@pytest.mark.parametrize("variant", TREES)
def test_trees(saved, variant):
    assert bffg.read_tree(saved(TREES[variant])).to_newick() == "((a:1.0,'b''s':0.02):0.5,c:3.0);\n"


def test_networks(saved):
    for content in ("((h#H1:1::0.4)a:2,(#H1:3)b:4)r;", "parent,child,length\nr,a,2\na,h,1\nr,b,4\nb,h,3"):
        graph = bffg.Graph.from_newick(bffg.read_tree(saved(content)).to_newick())
        edges = {
            (graph.names[p], graph.names[c], length)
            for (p, c), length in zip(graph.edge_index.T.tolist(), graph.edge_length.tolist())
        }
        assert edges == {("r", "a", 2), ("a", "h", 1), ("r", "b", 4), ("b", "h", 3)}


def test_several_trees_and_odd_lengths(saved):
    path = saved("(a:1,b:1);\n(a:2,b:-0.1);\n(a,b:3);")
    for options, message in (
        ({}, "several trees"),
        ({"index": 3}, "holds 3"),
        ({"index": 1}, "into b has the negative length.*clip"),
        ({"index": 2}, "'a' have no length"),
    ):
        with pytest.raises(bffg.InputError, match=message):
            bffg.read_tree(path, **options)
    with pytest.warns(bffg.DataWarning, match="set to zero"):
        assert [tree.edge_length.tolist() for tree in bffg.read_trees(path, clip_lengths=True, default_length=9)] == [
            [1, 1],
            [2, 0],
            [9, 3],
        ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("((a,b),c", "still open"),
        ("(a:1,\nb:x);", "line 2, column 3"),
        ("(a,a);", "more than one tip"),
        ("(a,'b);", "no partner"),
        ("(a,b));", "unexpected"),
    ],
)
def test_trees_that_are_refused(saved, content, message):
    with pytest.raises(bffg.InputError, match=f"file.txt: .*{message}"):
        bffg.read_tree(saved(content))


def test_alignments(saved):
    graph = TREE.observe(bffg.read_alignment(saved(">Mus\nAC\nGU\n>homo sapiens\nr-N?\n>Pan é\nacgt\n")))
    close(graph.y[TREE.leaves], [[NAN] * 4, range(4), range(4)])
    assert graph.allowed[TREE.leaves].nonzero().tolist() == [[0, 0, 0], [0, 0, 2]]
    for content, message in ((">a\nACG\n>b\nAC\n>c\nACG", "not 'b'"), (">a\nAEG", "line 2: 'e'")):
        with pytest.raises(bffg.InputError, match=message):
            bffg.read_alignment(saved(content))


SEQUENCES = {"Homo_sapiens": "ACGTACGTACGTRN-A" * 9, "Mus": "ACGTTCGTACGAACGT" * 9, "Pan": "AC-TAGGTACGTACGY" * 9}


def dendropy_text(schema, **options):
    matrix = dendropy.DnaCharacterMatrix.from_dict(SEQUENCES)
    return matrix.as_string(schema, **options)


def in_blocks(line, first=""):
    """The sequences 60 sites at a time. `line(name, letters, start)` writes one line."""
    blocks = ("".join(line(name, x[i : i + 60], i) + "\n" for name, x in SEQUENCES.items()) for i in (0, 60, 120))
    return first + "\n".join(blocks)


def in_tens(letters):
    return " ".join(letters[i : i + 10] for i in range(0, len(letters), 10))


def matched(letters, start):
    return "".join("." if a == b else a for a, b in zip(letters, SEQUENCES["Homo_sapiens"][start:]))


NEXUS_DATA = "#nexus\nBEGIN DATA; DIMENSIONS NTAX = 3 NCHAR = 144; FORMAT DATATYPE = DNA %s;\nMATRIX\n"
ALIGNMENTS = {
    "dendropy's PHYLIP": dendropy_text("phylip"),
    "dendropy's NEXUS": dendropy_text("nexus"),
    "dendropy's simple NEXUS": dendropy_text("nexus", simple=True),
    "interleaved PHYLIP": in_blocks(lambda name, x, i: f"{name if i == 0 else '':13} {in_tens(x)}", " 3 144\n"),
    "PHYLIP with names in each block": in_blocks(lambda name, x, i: f"{name} {x}", "3 144 I\n"),
    "PHYLIP over several lines": "3 144\n" + "".join(f"{n}\n{x[:70]}\n{x[70:]}\n" for n, x in SEQUENCES.items()),
    "strict PHYLIP": "3 144\n" + "".join(f"{n.replace('_', ' ')[:10]:10}{x}\n" for n, x in SEQUENCES.items()),
    "NEXUS with matches": in_blocks(
        lambda name, x, i: f"'{name}' [{i}] {x if name[0] == 'H' else matched(x, i)}",
        NEXUS_DATA % "INTERLEAVE=YES MATCHCHAR=.",
    )
    + ";END;",
    "NEXUS with sets": NEXUS_DATA % "GAP=~ interleave=no"
    + "".join(
        f"{n}\n{x[:70]}\n{x[70:]} ".replace("R", "{A G}").replace("Y", "(C,T)").replace("-", "~")
        for n, x in SEQUENCES.items()
    )
    + ";END;",
    "Clustal": in_blocks(
        lambda name, x, i: f"{name:16}{x} {i + len(x)}" + "\n                **  * :" * (name == "Pan"),
        "CLUSTAL W (1.83) multiple sequence alignment\n\n\n",
    ),
}


@pytest.mark.parametrize("form", ALIGNMENTS)
def test_every_format_gives_the_alignment_of_fasta(saved, form):
    expected = bffg.read_alignment(saved("".join(f">{name}\n{x}\n" for name, x in SEQUENCES.items())))
    alignment = bffg.read_alignment(saved(ALIGNMENTS[form].replace("\n", "\r\n")))
    assert alignment.names == (["Homo sapie", "Mus", "Pan"] if "strict" in form else expected.names)
    assert np.array_equal(alignment.allowed, expected.allowed)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (" 3 6\na ACGTAC\nb ACGTTC\n", "promises 3 sequences of 6"),
        (" 2 6\na ACGTAC\nb ACGTT\n", "promises 2 sequences of 6"),
        ("2 4\na AC\nG T\nc A\nCGT\n", "sequential or as interleaved|promises"),
        (NEXUS_DATA % "" + "a ACGT\n;end;", "promises 3 sequences of 144"),
        (NEXUS_DATA.replace("DNA", "PROTEIN") % "" + "a ACGT\n;end;", "not of datatype DNA"),
        (NEXUS_DATA % "TRANSPOSE" + "a ACGT\n;end;", "'transpose' is not read"),
        (">a\nAC\n>b\nA.", "a dot may be a gap"),
        ("name,x\na,1", "not FASTA"),
    ],
)
def test_alignments_that_are_refused(saved, content, message):
    with pytest.raises(bffg.InputError, match=message):
        bffg.read_alignment(saved(content))


@pytest.mark.parametrize("values", [["1.5", "2.5", "3.5"], ["1", "2", "4"]], ids=["decimals", "whole"])
@pytest.mark.parametrize("header", ["id", "id{0}place{0}year"])
@pytest.mark.parametrize(("inside", "separator"), [(a, b) for a in "|;, " for b in ",;\t| " if a != b])
def test_names_that_hold_another_separator_survive(saved, inside, separator, header, values):
    names = [inside.join([f"V{i}", f"site{i}", "2020"]) for i in (1, 2, 3)]
    tree = bffg.Graph.from_parents([-1, 0, 0, 0], names=["", *names])
    text = "".join(f"{a}{separator}{b}\n" for a, b in zip([header.format(inside), *names], ["load", *values]))
    graph = tree.observe(bffg.read_table(saved(text)))
    assert graph.columns == ["load"] and graph.y[1:, 0].tolist() == list(map(float, values))


awkward = st.text(st.sampled_from(list("ab1_ '\"()[]:;,#&=\t\né漢")), min_size=1, max_size=6)


@given(st.lists(awkward, min_size=2, max_size=9, unique=True), st.randoms(use_true_random=False))
def test_trees_with_awkward_names_round_trip(names, random):
    parents = [-1] + [random.randrange(v) for v in range(1, len(names))]
    graph = bffg.Graph.from_parents(
        parents, [random.random() * 10 ** random.randint(-9, 9) for _ in names], names=names
    )

    def edges(tree):
        return {
            (tree.names[p], tree.names[c], t)
            for (p, c), t in zip(tree.edge_index.T.tolist(), tree.edge_length.tolist())
        }

    assert edges(bffg.Graph.from_newick(graph.to_newick({"a]b": names, "x": np.arange(len(names))}))) == edges(graph)


READERS = {
    "tree": (TREES["comments and line breaks"], bffg.read_tree),
    "nexus": (TREES["translate"], bffg.read_tree),
    "edges": ("parent,child,length\nr,a,2\na,h,1\nr,b,4\nb,h,3", bffg.read_tree),
    "table": (CLEAN, tips),
    "series": ("t,y\n2024-01-02,1\n2024-01-05,2.5\n", lambda path: bffg.Graph.from_series(bffg.read_table(path), "t")),
    "fasta": (">Mus\nACGT\n>Homo_sapiens\nAC-T\n", lambda path: TREE.observe(bffg.read_alignment(path))),
    "phylip": (" 2 6\na  ACG\nb  ACG\n\nTAC\nT-C\n", bffg.read_alignment),
    "clustal": ("CLUSTAL W\n\na  ACG 3\nb  ACG 3\n   ***\n", bffg.read_alignment),
    "matrix": (NEXUS_DATA.replace("144", "2") % "GAP=-" + "a A{CG}\nb A-\nc AC;END;", bffg.read_alignment),
    "config": ((CONFIGS / "tanh_tree.toml").read_text(), read_config),
}


@pytest.mark.filterwarnings("ignore::torchbffg.errors.DataWarning")
@pytest.mark.parametrize("kind", READERS)
@settings(max_examples=250)
@given(
    st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 30), st.binary(max_size=3) | awkward.map(str.encode)),
        min_size=1,
        max_size=3,
    )
)
def test_damaged_files_give_our_own_error(saved, kind, edits):
    content, read = READERS[kind]
    data = content.encode()
    for where, removed, added in edits:
        cut = math.floor(where * len(data))
        data = data[:cut] + added + data[cut + removed :]
    outcome = "refused"
    with contextlib.suppress(bffg.InputError):
        outcome = read(saved(data))
    assert isinstance(outcome, str | bffg.Graph | torch.Tensor | dict | Alignment)


def test_limits(saved, monkeypatch):
    monkeypatch.setattr(newick, "MAX_VERTICES", 5)
    with pytest.raises(bffg.InputError, match="more than 5 vertices"):
        bffg.read_tree(saved("(a,b,c,d,e,f);"))
    with saved("").open("wb") as file:
        file.truncate(text_files.MAX_BYTES + 1)
    with pytest.raises(bffg.InputError, match="larger than 512 MiB"):
        bffg.read_table(file.name)
