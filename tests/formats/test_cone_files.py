"""CBF and SDPA files, against models written from the formats' definitions and solved by peers."""

import csv
import gzip

import cvxpy as cp
import numpy as np
import pytest
import scs

from madmm_jax._formats.files import read_cone_program
from madmm_jax._formats.standard import symmetric_matrix

from ..support import minimize

# maximize 1 + x1 + x2 subject to x0 >= |(x1, x2)| and x0 <= 2
CBF = """# a comment
VER
3

OBJSENSE
MAX

VAR
3 1
Q 3

CON
1 1
L- 1

OBJACOORD
2
1 1.0
2 1.0

OBJBCOORD
1.0

ACOORD
1
0 0 1.0

BCOORD
1
0 -2.0
"""
# minimize x1 + 4 x2 subject to [[x1, 1], [1, x2]] positive semidefinite, and x1 >= 0.5
SDPA = """"a comment
2 = mDIM
2 = nBLOCK
(2, -1) = bLOCKsTRUCT
{1.0, 4.0}
0 1 1 2 -1.0
0 2 1 1 0.5
1 1 1 1 1.0
1 2 1 1 1.0
2 1 2 2 1.0
"""


@pytest.fixture
def read(tmp_path):
    def read(name, text):
        content = text.encode()
        (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)
        return read_cone_program(tmp_path / name)

    return read


def by_scs(program, eps=1e-8):
    data = {"A": program.A.tocsc(), "b": program.b, "c": program.q}
    result = scs.solve(data, program.cones, verbose=False, eps_abs=eps, eps_rel=eps)
    return program.sense * (result["info"]["pobj"] + program.constant), result["x"]


def test_closed_forms(read):
    assert by_scs(read("a.CBF.gz", CBF))[0] == pytest.approx(1 + 8**0.5)
    assert by_scs(read("a.dat-s.gz", SDPA))[0] == pytest.approx(4)


WEIGHTS = [(1.0, 3.0), (2.0, 0.5, 1.5), (2.0,)]
CONES = [("F", 2), ("L+", 2), ("L-", 1), ("Q", 1), ("Q", 3), ("QR", 2), ("QR", 4), ("EXP", 3)]
CONES += [("EXP*", 3), ("@0:POW", 3), ("@0:POW*", 3), ("@1:POW", 5), ("@1:POW*", 4)]
CONES += [("@2:POW", 3), ("@0:POW", 2), ("L=", 1)]


def membership(name, z):
    """CVXPY's constraints for z in the cone, and a point inside it."""
    size = z.shape[0]
    if name in ("F", "L+", "L-", "L="):
        sign = {"L+": 1, "L-": -1}.get(name, 0)
        return [z == 0] if name == "L=" else [sign * z >= 0], np.full(size, sign, float)
    if name == "Q":
        return [z[0] >= (cp.norm(z[1:]) if size > 1 else 0)], np.eye(size)[0]
    if name == "QR":
        bound = [cp.quad_over_lin(z[2:], z[0]) <= 2 * z[1]] if size > 2 else []
        return [z[:2] >= 0, *bound], 1.0 * (np.arange(size) < 2)
    if name == "EXP":  # z0 >= z1 exp(z2 / z1)
        return [z[2] <= -cp.rel_entr(z[1], z[0])], np.array([2.0, 1, 0])
    if name == "EXP*":  # e z0 >= -z2 exp(z1 / z2)
        return [-z[1] <= -cp.rel_entr(-z[2], np.e * z[0])], np.array([1.0, 0, -1])
    shares = np.array(WEIGHTS[int(name[1])]) / sum(WEIGHTS[int(name[1])])
    count = len(shares)
    bases = z[:count] / shares if name.endswith("*") else z[:count]
    mean = cp.geo_mean(bases, list(shares)) if count > 1 else bases[0]
    bound = cp.norm(z[count:]) if size > count else 0
    return [bases >= 0, mean >= bound], 1.0 * (np.arange(size) < count)


def symmetric(random, order):
    matrix = random.normal(size=(order, order))
    return matrix + matrix.T


def coordinates(keyword, array, random, triangle=False):
    """In a random order, and of a symmetric matrix in a random triangle."""
    places = [place for place in np.ndindex(array.shape) if not triangle or place[-2] >= place[-1]]
    lines = []
    for place in (places[i] for i in random.permutation(len(places))):
        shown = (*place[:-2], *random.permutation(place[-2:])) if triangle else place
        lines.append(" ".join([*map(str, shown), repr(float(array[place]))]))
    return [keyword, str(len(lines)), *lines, ""]


@pytest.mark.filterwarnings("ignore:geo_mean")
@pytest.mark.parametrize("seed", range(len(CONES)))
def test_a_random_cbf_file_has_its_models_optimum(seed, read):
    """Each cone appears once over variables and once over rows, beside both kinds of matrix."""
    random, sense = np.random.default_rng(seed), (-1) ** seed
    own, (name, size) = CONES[seed - 5], CONES[seed]
    n, order = own[1] + 2, 2 + seed % 2
    x, X = cp.Variable(n), cp.Variable((order, order), PSD=True)
    constraints, inside = membership(own[0], x[2:])
    start = np.append(random.normal(size=2), inside)
    # Rows: the cone, then a ball around the start and a bound on the trace, which bound the model.
    A = np.vstack([random.normal(size=(size, n)), np.zeros(n), np.eye(n), np.zeros(n)])
    F = np.zeros((len(A), 1, order, order))
    F[:size, 0], F[-1, 0] = [0.2 * symmetric(random, order) for _ in range(size)], np.eye(order)
    b = -A @ start - np.trace(F[:, 0], axis1=1, axis2=2)
    b[:size] += membership(name, cp.Variable(size))[1]
    b[size], b[-1] = 5, b[-1] - 1
    rows = A @ x + F.reshape(len(A), -1) @ cp.vec(X, order="C") + b
    constraints += membership(name, rows[:size])[0] + membership("Q", rows[size:-1])[0]
    H = np.array([[0.1 * symmetric(random, 3) for _ in range(n)]])
    D = np.eye(3) - np.einsum("ijkl,j->ikl", H, start)
    constraints += [rows[-1] <= 0, sum(x[j] * H[0, j] for j in range(n)) + D[0] >> 0]
    a, C = random.normal(size=n), symmetric(random, order)[None]
    expected = sense * minimize(sense * (a @ x + cp.trace(C[0] @ X) + 1.5), constraints)

    weights = ["3 6", *(str(v) for cone in WEIGHTS for v in (len(cone), *cone))]
    lines = ["VER", "3", "POWCONES", *weights, "POW*CONES", *weights, "OBJSENSE"]
    lines += ["MIN" if sense > 0 else "MAX", "PSDVAR", "1", str(order), "VAR", f"{n} 2", "F 2"]
    lines += [f"{own[0]} {own[1]}", "INT", "0", "PSDCON", "1", "3", "CON", f"{len(A)} 3"]
    lines += [f"{name} {size}", f"Q {n + 1}", "L- 1", "OBJBCOORD", "1.5"]
    for keyword, array in {"OBJACOORD": a, "ACOORD": A, "BCOORD": b}.items():
        lines += coordinates(keyword, array, random)
    for keyword, array in {"OBJFCOORD": C, "FCOORD": F, "HCOORD": H, "DCOORD": D}.items():
        lines += coordinates(keyword, array, random, triangle=True)
    program = read("a.cbf", "\n".join(lines))
    objective, found = by_scs(program)
    assert objective == pytest.approx(expected, abs=1e-4)
    matrix = symmetric_matrix(found[n : n + order * (order + 1) // 2], order)
    assert a @ found[:n] + np.trace(C[0] @ matrix) + 1.5 == pytest.approx(expected, abs=1e-4)


def test_a_random_sdpa_file_has_its_matrices(read):
    for seed in range(50):
        random = np.random.default_rng(seed)
        size, orders = (
            random.integers(1, 4),
            random.choice([-3, -1, 1, 2, 4], random.integers(1, 4)),
        )
        x, cost, entries = random.normal(size=size), random.normal(size=size).tolist(), []
        diagonals, matrices = [], []
        for block, order in enumerate(orders, 1):
            mask = np.eye(-order) if order < 0 else 1
            F = np.array([symmetric(random, abs(order)) * mask for _ in range(size + 1)])
            for k, i, j in zip(*np.nonzero(np.triu(F)), strict=True):
                i, j = random.permutation([i, j])
                entries.append(f"{k} {block} {i + 1} {j + 1} {F[k, i, j]:.17E}")
            value = np.tensordot(x, F[1:], 1) - F[0]
            matrices.append(value) if order > 1 else diagonals.extend(np.diag(value))
        joint = random.choice([" ", ", ", "\n", "\t"])
        head = [f"{size}", f"{len(orders)} blocks", joint.join(map(str, orders))]
        body = "\n".join(random.permutation(entries)).replace("E", random.choice(["E", "D"]))
        program = read("a.dat-s", "\n".join(["* x", *head, joint.join(map(repr, cost)), body]))
        assert program.q.tolist() == cost and program.cones["l"] == len(diagonals)
        assert program.cones["s"] == [len(matrix) for matrix in matrices]
        for matrix in matrices:
            scaled = np.where(np.eye(len(matrix)), 1, 2**0.5) * matrix
            diagonals.extend(scaled[np.triu_indices(len(matrix))])
        np.testing.assert_allclose(program.b - program.A @ x, diagonals, atol=1e-12)


@pytest.mark.parametrize(
    "name", ["cblib/bss1.cbf.gz", "cblib/demb781.cbf.gz", "sdplib/truss3.dat-s"]
)
def test_published_optima(name, data):
    path = data / name
    optima = dict(csv.reader((path.parent / "optimal.csv").read_text().splitlines()))
    found, _ = by_scs(read_cone_program(path), eps=1e-6)
    assert found == pytest.approx(float(optima[path.name]), rel=1e-4)


CBF_FAULTS = [
    ("VER\n3", "VER\n9", "line 3: the version is 9"),
    ("VER\n3", "", "starts with VER"),
    ("MAX", "UP", "MIN or MAX"),
    ("OBJSENSE\nMAX", "", "no OBJSENSE"),
    ("3 1\nQ 3", "4 1\nQ 3", "line 10: VAR declares 4"),
    ("3 1\nQ 3", "99999999999 1\nF 99999999999", "line 9: .* limit of 10000000"),
    ("VAR", "PSDVAR\n1\n100000\nVAR", "line 10: .* limit of 10000000"),
    ("Q 3", "ONENORM 3", 'cone "ONENORM" is not supported'),
    ("Q 3", "@0:POW 3", "POWCONES does not declare"),
    ("L- 1", "EXP 1", "must be from 3 to 3"),
    ("VAR", "POWCONES\n1 2\n2\n1\n-1\nVAR", "positive"),
    ("CON\n", "INT\n2\n0\n2\nCON\n", "line 13: integer variables .* has x0, x2"),
    ("2 1.0", "3 1.0", "line 19: an index of VAR is 3"),
    ("2 1.0", "-1 1.0", "an index of VAR is -1"),
    ("2 1.0", "1 1.0", "twice"),
    ("2 1.0", "2 1,5", '"1,5" is not a number'),
    ("2 1.0", "2 inf", "finite"),
    ("2\n1 1.0", "1\n1 1.0", 'line 19: expected a keyword .* "2 1.0"'),
    ("2\n1 1.0", "3\n1 1.0", 'line 21: OBJACOORD needs .* "OBJBCOORD"'),
    ("1\n0 -2.0", "999999999\n0 -2.0", "line 30: .* cut short"),
    ("\nBCOORD", "\nACOORD", "ACOORD is given twice"),
    ("\nBCOORD", "\nDCOORD", "needs PSDCON"),
    ("\nBCOORD", "\nPSDCON", "before the coordinates"),
    ("\nBCOORD", "\nCHANGE\nBCOORD", "second problem"),
    (CBF[CBF.index("\nACOORD") :], "", "no ACOORD or FCOORD: it is cut short"),
]
SDPA_FAULTS = [
    ("2 = mDIM", "99999999999", "line 2: .* limit"),
    ("(2, -1)", "(100000, -1)", "line 4: .* limit"),
    ("(2, -1)", "(2, 0)", "order 0"),
    ("(2, -1)", "(2.5, -1)", "integer"),
    ("1.0, 4.0", "1,5 4,5", "line 5: expected 2 for the costs"),
    ("1.0, 4.0", "1.0", "line 6: expected 2 for the costs"),
    ("1.0, 4.0", "1.0, nan", '"nan" is not a number'),
    ("0 1 1 2", "3 1 1 2", "line 6: the matrix is 3"),
    ("0 1 1 2", "0 3 1 2", "the block is 3"),
    ("0 1 1 2", "0 1 0 2", "an index is 0"),
    ("(2, -1)", "(-2, -1)", "diagonal"),
    ("0.5", "0,5", "line 7: expected `matrix block i j value`"),
    ("0.5", "0.5*3", "not a number"),
    ("0 2 1 1", "0 1 2 1", "line 7: .* twice"),
    ("2 1 2 2 1.0", "2 1 2", "line 10"),
    ("2 1 2 2 1.0", "", "cut short"),
    ("2 1 2 2 1.0", "-2 2 1 1 1.0", "line 10: .* indicator"),
]
SDPA_FAULTS += [
    ("2 1 2 2 1.0", f"2 1 2 2 1.0{ending}", message)
    for ending, message in {
        "\n*INTEGER\n*2": "line 12: integer variables .* has x2",
        "\n*INTEGER\n*1 *2 ": "has x1, x2",
        "\n*INTEGERS*\n*1\n*2": "has x1, x2",
        "\n*INTEGERS *1 *2": "has x1, x2",
        "\n* integer variables:\n\n* a remark\n* 1, 2": "has x1, x2",
        " *INTEGER\n*2 * the 1st is not": "has x2$",
        "\n*INTEGER\n*RANK1\n*1": "line 13: rank-one",
    }.items()
]


@pytest.mark.parametrize(
    "comment", ["*INTEGER", "* integer program, relaxed\n* 2", "*INTEGER PROGRAM\n* 2003, by us"]
)
def test_a_comment_that_lists_no_integers_stays_a_comment(comment, read):
    assert by_scs(read("a.dat-s", f"{comment}\n{SDPA}* 1\n{comment}"))[0] == pytest.approx(4)


def test_an_sdpa_file_may_end_with_unused_variables(tmp_path):
    text, notes = SDPA.replace("2 = mDIM", "4").replace("4.0}", "4.0, 0.0, -0.0}"), []
    (tmp_path / "a.dat-s").write_text(text)
    assert by_scs(read_cone_program(tmp_path / "a.dat-s", notes.append))[0] == pytest.approx(4)
    assert [note.endswith("x3, x4") for note in notes] == [True]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [("a.cbf", *fault) for fault in CBF_FAULTS] + [("a.dat-s", *fault) for fault in SDPA_FAULTS],
    ids=lambda value: value[:20],
)
def test_a_fault_is_named(name, old, new, message, read):
    text = CBF if name == "a.cbf" else SDPA
    assert old in text
    with pytest.raises(ValueError, match=message):
        read(name, text.replace(old, new, 1))


@pytest.mark.parametrize(("name", "text"), [("a.cbf", CBF), ("a.dat-s", SDPA)], ids=["cbf", "sdpa"])
def test_a_damaged_file_is_read_or_refused_in_one_line(name, text, read, random):
    refused = 0
    for length in range(400):
        at = random.integers(len(text))
        try:
            read(name, text[:at] + random.choice([*"\n -019e#\x1b", ""]) + text[at + length % 7 :])
        except ValueError as error:
            assert ", line " in str(error) and str(error).isprintable()
            refused += 1
    assert refused > 200
