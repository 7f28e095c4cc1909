"""MPS and LP text reads as the problem that it states, or is refused with the cause."""

import bz2
import gzip
import lzma

import highspy
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from madmm_jax._formats import text as text_module
from madmm_jax._formats.files import read_program

from .spellings import Model, write_lp, write_mps

MPS = """NAME demo
OBJSENSE
    MAX
ROWS
 N gain
 L lim
COLUMNS
    x gain 3.0 lim 1.0
    y gain 2.0 lim 1.0
RHS
    rhs lim 4.0
BOUNDS
 UP bnd x 3.0
ENDATA
"""
LP = """Maximize
 gain: 3 x + 2 y
Subject To
 lim: x + y <= 4
Bounds
 x <= 3
End
"""
DEMO = Model(
    sense=-1,
    P=np.zeros((2, 2)),
    q=np.array([3.0, 2]),
    constant=0.0,
    A=np.ones((1, 2)),
    l=np.array([-np.inf]),
    u=np.array([4.0]),
    lower=np.zeros(2),
    upper=np.array([3, np.inf]),
)
WRITERS = {
    "free.mps": lambda model, random: write_mps(model, random, fixed=False),
    "fixed.mps": lambda model, random: write_mps(model, random, fixed=True),
    "a.lp": write_lp,
}


@pytest.fixture
def read(tmp_path):
    def read(name, text, notes=None):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_program(tmp_path / name, (notes if notes is not None else []).append)

    return read


def changed(name, old, new):
    text = LP if name == "lp" else MPS
    assert old in text
    return f"a.{name}", text.replace(old, new, 1)


@pytest.mark.parametrize("name", WRITERS)
def test_every_spelling_reads_back(name, read):
    for seed in range(300):
        random = np.random.default_rng(seed)
        model = Model.random(random)
        text, names = WRITERS[name](model, random)
        model.assert_is(read(name, text), names)


@pytest.mark.parametrize("name", WRITERS)
def test_a_damaged_file_is_read_or_refused_in_one_line(name, read):
    refused = 0
    for seed in range(300):
        random = np.random.default_rng(seed)
        text, _ = WRITERS[name](Model.random(random), random)
        at = random.integers(len(text))
        text = text[:at] + random.choice([*"\n *$[]:<-1e\x1b", ""]) + text[at + seed % 9 :]
        try:
            read(name, text)
        except ValueError as error:
            assert ", line " in str(error) and str(error).isprintable()
            refused += 1
    assert refused > 150


@pytest.mark.parametrize(("name", "text"), [("a.mps", MPS), ("a.lp", LP)], ids=["mps", "lp"])
def test_a_file_cut_anywhere_is_refused(name, text, read):
    for length in range(len(text) - 1):
        with pytest.raises(ValueError, match="cut short"):
            read(name, text[:length])


def quiet_highs():
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    return highs


@pytest.mark.parametrize("suffix", ["mps", "lp"])
def test_what_highs_writes_reads_back(suffix, tmp_path):
    for seed in range(40):
        model, highs = Model.random(np.random.default_rng(seed)), quiet_highs()
        if suffix == "lp":  # it would write a ranged row as two
            model = model._replace(l=np.where(np.isfinite(model.u), model.u, model.l))
        size, rows = len(model.q), scipy.sparse.csr_array(model.A)
        names = [f"v{i}" for i in range(size)]
        highs.addCols(size, model.q, model.lower, model.upper, 0, [], [], [])
        highs.addRows(
            len(model.l), model.l, model.u, rows.nnz, rows.indptr, rows.indices, rows.data
        )
        if (P := scipy.sparse.csc_array(np.tril(model.P))).nnz:
            highs.passHessian(size, P.nnz, 1, P.indptr, P.indices, P.data)
        highs.changeObjectiveOffset(model.constant)
        highs.changeObjectiveSense(highspy.ObjSense(model.sense))
        for column, name in enumerate(names):
            highs.passColName(column, name)
        highs.writeModel(str(path := tmp_path / f"a.{suffix}"))
        program = read_program(path)
        # In LP format, it leaves out a variable that nothing mentions.
        kept = [name in program.names for name in names]
        assert not (
            model.q.any(where=np.logical_not(kept)) or model.A[:, np.logical_not(kept)].any()
        )
        model._replace(
            P=model.P[np.ix_(kept, kept)],
            q=model.q[kept],
            A=model.A[:, kept],
            lower=model.lower[kept],
            upper=model.upper[kept],
        ).assert_is(program, [name for name in names if name in program.names])


def assert_highs_reads(path, program):
    highs = quiet_highs()
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    lp, hessian = highs.getLp(), highs.getModel().hessian_

    def dense(matrix, rows):
        parts = matrix.value_, matrix.index_, matrix.start_
        return scipy.sparse.csc_array(parts, shape=(rows, lp.num_col_)).toarray()

    P = dense(hessian, lp.num_col_) if hessian.dim_ else np.zeros((lp.num_col_,) * 2)
    sides = map(np.array, (lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_))
    objective = P + np.tril(P, -1).T, np.array(lp.col_cost_), lp.offset_
    model = Model(int(lp.sense_), *objective, dense(lp.a_matrix_, lp.num_row_), *sides)
    model.assert_is(program, lp.col_names_)


def test_the_public_files_read_as_highs_reads_them(data, tmp_path):
    paths = [*data.glob("netlib/*.mps"), *data.glob("infeasible/*.mps"), *data.glob("qps/*")]
    assert paths
    for path in paths:
        (copy := tmp_path / "a.mps").write_bytes(path.read_bytes())
        assert_highs_reads(copy, read_program(path))


@pytest.mark.parametrize(
    ("kind", "old", "new", "note"),
    [
        ("mps", "OBJSENSE\n    MAX", "*SENSE:Maximize", "PuLP"),
        ("mps", " L lim", " L lim\n N spare", "left out: spare"),
        ("mps", "lim 4.0", "lim 4.0 $ at most", None),
        ("mps", "COLUMNS", "COLUMNS\n M 'MARKER' 'INTORG'\n M 'MARKER' 'INTEND'", None),
        ("mps", " L lim", "LAZYCONS\n L lim", None),
        ("mps", "ENDATA", "SOS\nENDATA\n* done", None),
        ("mps", "ENDATA", "ENDATA\nName of the author: A. N. Other", "after ENDATA"),
        ("mps", "MAX", "MAXIMIZATION", None),
        ("lp", "lim:", "lim-2024/01:", None),
        ("lp", "End", "Semicontinuous\nEnd", None),
        ("lp", LP, "st\n x + y <= 4\nmax 3 x + 2 y\nbounds x <= 3\nend", None),
        ("lp", "x + y <= 4", "x <= 4 - y", None),
        ("lp", "x + y <= 4", "4 >= x + y", None),
        ("lp", "x + y <= 4", "x + y <= 3 + 1;", None),
        ("lp", "x + y <= 4", "x /* and\n also */ + y <=\n 4", None),
        ("lp", "Subject To", "Subject To:\nLazy Constraints", None),
        ("lp", "x <= 3", "x <= 9\n x <= 3", "replaces"),
        ("lp", LP, "max 3x+2y st x+y<=4 bounds x<=3 end", None),
    ],
)
def test_other_dialects(kind, old, new, note, read):
    notes = []
    DEMO.assert_is(read(*changed(kind, old, new), notes), ["x", "y"])
    assert [note in remark for remark in notes] == [True] * bool(note)


def test_a_negative_upper_bound_follows_each_format(read):
    notes = []
    assert read(*changed("mps", "x 3.0", "x -3.0"), notes).l[1] == -np.inf
    assert read(*changed("lp", "<= 3", "<= -3"), notes).l[1] == 0
    assert len(notes) == 2 and all("negative" in remark for remark in notes)


def test_a_variable_with_no_linear_term_may_be_absent_from_columns(read):
    program = read(*changed("mps", "ENDATA", " FR bnd z\nQUADOBJ\n z z -2\nENDATA"))
    assert program.names == ("x", "y", "z") and program.P[2, 2] == 2


@pytest.mark.parametrize(
    ("kind", "old", "new", "note"),
    [
        ("lp", "End", " w <= 3\nEnd", "only in Bounds: w"),
        ("lp", "End", " w/1 free\n W/1 = 2\nEnd", "only in Bounds: w/1, W/1"),
        ("lp", "Maximize\n gain: 3 x + 2 y\n", "", "the objective is 0"),
        ("lp", "2 y", "2 y - [ x^2 ]", "not halved"),
        ("mps", "ENDATA", " UP bnd w 3\nENDATA", "not in COLUMNS: w"),
        ("mps", "ENDATA", " FR bnd 7\nENDATA", "not in COLUMNS: 7"),
        ("mps", "ENDATA", "QUADOBJ\n w w -2\nENDATA", "not in COLUMNS: w"),
    ],
)
def test_what_may_be_a_slip_is_read_as_highs_reads_it_and_named(
    kind, old, new, note, read, tmp_path
):
    (name, text), notes = changed(kind, old, new), []
    assert_highs_reads(tmp_path / name, read(name, text, notes))
    assert [note in remark for remark in notes] == [True]


def test_a_blank_name_repeats_the_column(read):
    cards = f"    x{'':9}gain{3:18}\n{'':14}lim{1:19}\n    y{'':9}gain{2:18}   lim{1:19}\n"
    text = f"OBJSENSE MAX\nROWS\n N  gain\n L  lim\nCOLUMNS\n{cards}RHS\n{'':14}lim{4:19}\n"
    DEMO.assert_is(read("a.mps", f"{text}BOUNDS\n UP{'':11}x{3:21}\nENDATA"), ["x", "y"])


MPS_FAULTS = [
    ("bnd x", "bnd X", 'line 13: the column "X" is not declared'),
    ("ENDATA", "QUADOBJ\n x Y -1\nENDATA", 'line 15: the column "Y"'),
    ("y gain", "y gian", 'line 9: the row "gian"'),
    ("rhs lim", "rhs Lim", '"Lim"'),
    ("BOUNDS", "RANGES\n r lin 1\nBOUNDS", '"lin"'),
    ("BOUNDS", "RANGES\n r gain 1\nBOUNDS", "cannot have a range"),
    ("BOUNDS", "BOUND", '"BOUND" is not a section'),
    ("MAX", "MAXX", "MIN or MAX"),
    ("MAX", "MAX\n    MIN", "second value"),
    ("ROWS", "OBJNAME lim\nROWS", "not an N row"),
    (" L lim", " L lim\n G lim", "declared twice"),
    (" L lim", " X lim", "N, E, L or G"),
    (" N gain", " N gain 2 1 0 0", "priorities"),
    ("RHS", "    x lim 2.0\nRHS", "two entries"),
    ("lim 4.0", "lim 4.0 lim 5.0", "two values"),
    ("lim 4.0", "lim 4.0\n    other gain 5.0", "second set"),
    ("lim 4.0", "lim -1e30", "wrong side"),
    ("x 3.0", "x 3.0\n UP bnd x 2.0", "two upper bounds"),
    ("x 3.0", "x 3.0\n UP other y 2.0", "second set"),
    ("x 3.0", "x", '"x" is not a number'),
    ("x 3.0", "x 3.0 y 2.0", "a bound is"),
    ("UP", "UB", "not a kind of bound"),
    ("2.0 lim 1.0", "2.0 lim", "a number after each name"),
    ("gain 3.0", "gain 3,5", 'line 8: "3,5" is not a number'),
    ("gain 3.0", "gain 3.x", "3.x"),
    ("gain 3.0", "gain 1_0", "1_0"),
    ("gain 3.0", "gain nan", "nan"),
    ("gain 3.0", "gain −3", "−3"),
    ("gain 3.0", "gain 1e999", "finite"),
    ("    y gain", " M 'MARKER' 'INTORG'\n    y gain", "integer variables .* has y"),
    ("UP bnd x 3.0", "BV bnd y", "integer variables .* has y"),
    ("UP", "UI", "integer variables .* has x"),
    ("UP", "SC", "semi-continuous variables .* has x"),
    ("ENDATA", "QCMATRIX lim\n x x 1\nENDATA", "quadratic constraints .* lim"),
    ("ENDATA", "QSECTION lim\n x x 1\nENDATA", "quadratic constraints .* lim"),
    ("ENDATA", "CSECTION k 0.0 QUAD\n x\n y\nENDATA", "cone constraints"),
    ("ENDATA", "SOS\n S1 s\n x 1\nENDATA", "special ordered sets"),
    ("ENDATA", "INDICATORS\n IF lim x 1\nENDATA", "indicator"),
    ("ENDATA", "QUADOBJ\n x y 1\n y x 1\nENDATA", "one triangle"),
    ("ENDATA", "QUADOBJ\n x y 1\n x y 1\nENDATA", "twice"),
    ("ENDATA", "QMATRIX\n x y 1\nENDATA", "not symmetric"),
    ("ENDATA", "QMATRIX\n x x 1\nQUADOBJ\n y y 1\nENDATA", "both"),
    ("ENDATA", "ENDATA\nBOUNDS\n UP bnd y 0\nENDATA", "BOUNDS follows ENDATA"),
    ("ENDATA", "ENDATA\n UP bnd y 0", "follows ENDATA"),
    ("ENDATA", "ENDATA\nQUADOBJ\n x x -1", "cut short"),
]
LP_FAULTS = [
    ("x <= 3", "X <= 3", 'line 6: "X" has a bound, but is in no row'),
    ("Bounds", "Bonds", "line 6"),
    ("Subject To", "Subjet To", '"Subjet"'),
    ("Maximize", "Maximze", "Minimize or Maximize"),
    ("Maximize", "Maximize multi-objectives", "several objectives"),
    ("Bounds", "Minimize\n x\nBounds", "second objective"),
    ("3 x + 2 y", "3 x 2 y", 'found "2"'),
    ("3 x", "3,5 x", 'line 2: "3,5" is not a number'),
    ("3 x", "0.3D+01 x", "not a number"),
    ("3 x", "1e999 x", "finite"),
    ("3 x + 2 y", "3 x − 2 y", "U.2212"),
    ("3 x", "3 x²", "U.00B2"),
    ("3 x + 2 y", "3 (x + y)", "parentheses"),
    ("3 x", "x /2", 'found "/"'),
    ("3 x", "3 x^2", "outside brackets"),
    ("2 y", "2 y - [ x^2 ] / 4", "/ 2"),
    ("2 y", "2 y - [ x^3 ] / 2", "brackets hold only"),
    ("2 y", "2 y - [ x^2 + y ] / 2", "brackets hold only"),
    ("2 y", "2 y +", "a variable"),
    ("x + y", "x + [ y^2 ]", 'quadratic constraints .* "lim"'),
    ("x + y", "x * y", 'quadratic constraints .* "lim"'),
    ("x + y", "y = 1 -> x", "indicator"),
    ("<= 4", "≤ 4", "U.2264"),
    ("<= 4", "<= nan", "nan"),
    ("<= 4", "<= -inf", "wrong side"),
    ("<= 4", "<= 1 000", "end of the line"),
    ("<= 4", "", "<=, >= or ="),
    ("x + y <= 4", "1 <= x + y >= 4", "ranged row"),
    ("x + y <= 4", "4 >= x\n + y", "next line"),
    ("x <= 3", "2 x <= 6", "line 6"),
    ("x <= 3", "x <= 3 y", "end of the line"),
    ("x <= 3", "1 <= x >= 3", "two bounds"),
    ("End", "General\n y\nEnd", "integer variables .* has y"),
    ("End", "Binaries x y\nEnd", "integer variables .* has x, y"),
    ("End", " c: bin >= 0\nEnd", "line 7"),
    ("Bounds", " bin >= 0\nGeneral\nbin\nBounds", "integer variables .* has bin"),
    ("End", "Semi-Continuous\n y\nEnd", "semi-continuous variables .* has y"),
    ("End", "SOS\n s: S1:: x:1 y:2\nEnd", "special ordered sets"),
    ("End", "General Constraints\n g: x = ABS ( y )\nEnd", "general constraints"),
    ("End", "End\nBounds\n y <= 0", "follows End"),
]


@pytest.mark.parametrize(
    ("kind", "old", "new", "message"),
    [("mps", *fault) for fault in MPS_FAULTS] + [("lp", *fault) for fault in LP_FAULTS],
)
def test_a_fault_is_named(kind, old, new, message, read):
    with pytest.raises(ValueError, match=message):
        read(*changed(kind, old, new))


@pytest.mark.parametrize(("suffix", "module"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_compressed_files(suffix, module, read, monkeypatch):
    packed = module.compress(MPS.encode())
    assert_allclose(read(f"a.mps.{suffix}", packed).q, [-3, -2])
    with pytest.raises(ValueError, match="cannot read"):
        read(f"a.mps.{suffix}", packed[:-9])
    monkeypatch.setattr(text_module, "MOST_BYTES", 100)
    with pytest.raises(ValueError, match="more than the limit"):
        read(f"a.mps.{suffix}", packed)
