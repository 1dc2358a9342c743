"""The interpreter of .m files. Expected values follow MATLAB's rules and were worked out on paper."""

import random
from pathlib import Path

import numpy as np
import pytest

from simgrid.errors import InputError
from simgrid.formats import load_grid, matlab

AWKWARD = Path(__file__).parents[1] / "data/inputs/awkward_case.m"


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("x = -2^2", [[-4]]),
        ("x = 2^-1", [[0.5]]),
        ("x = 2^3^2", [[64]]),
        ("x = 8/4/2 - 1 - 1", [[-1]]),
        ("x = 1:2+1", [[1, 2, 3]]),
        ("x = 1:-0.5:0", [[1, 0.5, 0]]),
        ("x = [1 -2]", [[1, -2]]),
        ("x = [1 - 2]", [[-1]]),
        ("x = [1-2, 3 +4]", [[-1, 3, 4]]),
        ("a = 2; x = [a (3) -a]", [[2, 3, -2]]),
        ("a = [1 2]; x = [a' a']", [[1, 1], [2, 2]]),
        ("x = [1 2; 3 4] * [1; 1]", [[3], [7]]),
        ("x = 6./[2 3].^2", [[1.5, 6 / 9]]),
        ("x = [1 2 ... and ] more\n 3]", [[1, 2, 3]]),
        ("x = [1 2 % ]\n\n 3 4]", [[1, 2], [3, 4]]),
        ("x = 1d2 + 1.e1 + .5", [[110.5]]),
        ("x = [12/sqrt(16) Inf -inf]", [[3, np.inf, -np.inf]]),
        ("a = [1 2; 3 4]; x = a(end, :)", [[3, 4]]),
        ("a = [1 2; 3 4]; x = [a(end) a(2) a(1, end)]", [[4, 3, 2]]),
        ("a = [1 2; 3 4]; x = a(:)'", [[1, 3, 2, 4]]),
        ("x = [1 2; 3 4]; x(x(:, 1) > 2, 2) = 0", [[1, 2], [3, 0]]),
        ("x = [1 2; 3 4]; x(x > 2) = 9", [[1, 2], [9, 9]]),
        ("x = [1 2]; x(end + 1, :) = [5 6]", [[1, 2], [5, 6]]),
        ("x = [1 2; 3 4]; x(1, :) = []", [[3, 4]]),
        ("x = [1; 2]; x(4) = 7", [[1], [2], [0], [7]]),
        ("a = [1 Inf Inf]; x = find(isinf(a) & ~[0 0 1])", [[2]]),
        ("a.b = 1; c = a; c.b = 2; x = a.b", [[1]]),
        ("x = 0; if 0, x = 1; elseif 2 > 1, if 0, x = 2; else x = 3; end\n else x = 4; end", [[3]]),
        ("x = 1; if [1 0], x = unknown(3); end", [[1]]),
        ("x = 1; return; x = 2", [[1]]),
        ("%{\nx = 1\n%{\n%}\nx = 2\n%}\nx = 3", [[3]]),
        ("define_constants; x = [PD ANGMIN MU_PMAX COST]", [[3, 12, 22, 5]]),
        ("[~, ~, R] = idx_brch; x = R", [[3]]),
        ("x = [size(zeros(2, 3)) max([1 5 2]) round(2.5) sum([1 2; 3 4])]", [[2, 3, 5, 3, 4, 6]]),
    ],
)
def test_evaluates_as_matlab_does(code, expected):
    np.testing.assert_allclose(matlab.run(code, "f.m")[1]["x"], np.array(expected, float), strict=True)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("x = 1;\nsystem('touch here');", "line 2: .*only assignments"),
        ("x = 1;\n\nx = eval('2');", "line 3: 'eval' is neither"),
        ("x = [1 ...\n 2];\nfor k = 1:3\nend", "line 3: 'for' is not supported"),
        ("x = [1 2\n3 4\n5\n6 7];", "line 3: this row has 1 values where others have 2"),
        ("x = [1 2\n3 4", "line 1: this '\\[' is never closed"),
        ("x = [1,,2]", "line 1: unexpected"),
        ("if 1\nx = 1", "line 1: this 'if' has no 'end'"),
        ("x = [1 2]; y = x(3)", "subscript 3"),
        ("x = 3i", "can't interpret"),
        ("x = " + "(" * 500 + "1" + ")" * 500, "limit of 40"),
        ("x = " + "-" * 5000 + "1", "limit of 40"),
        ("x = zeros(1e6, 1e6)", "limit"),
        ("x = 1:1e12", "limit"),
        ("x(1e7, 1e7) = 1", "limit"),
        ("x = (1:1e5)' + (1:1e5)", "limit"),
    ],
)
def test_refuses_by_line(code, message):
    with pytest.raises(InputError, match=message):
        matlab.run(code, "f.m")


def test_matrices_come_back_however_they_are_written():
    rng = random.Random(1)
    forms = ["{!r}", "{:.17e}", "({!r})", "{!r}*1", "2*{!r}/2"]
    for _ in range(200):
        matrix = np.random.default_rng(rng.randrange(10**6)).normal(
            size=(rng.randint(1, 5), rng.randint(1, 5))
        )
        usable, text = forms[: rng.choice([2, 5])], "x = ["
        for row in matrix.tolist():
            gap = rng.choice([" ", "\t", ", ", " ,", " ... ]'\n "])
            text += gap.join(rng.choice(usable).format(value) for value in row)
            text += rng.choice([";", "\n", ";\n", " % it's ]\n", ";\n\n"])
        np.testing.assert_array_equal(matlab.run(text + "];", "f.m")[1]["x"], matrix, strict=True)


def test_damaged_cases_load_or_give_a_clean_error(tmp_path):
    rng, text, path = random.Random(2), AWKWARD.read_text(), tmp_path / "case.m"
    scraps = [*"[](){}'\";,:=.%\n-*/^~&0", "", "end", "if ", "NaN", "Inf", "1e999", "...", "mpc", "[]", "(:)"]
    refused = 0
    for _ in range(1500):
        damaged = text
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(damaged))
            damaged = damaged[:at] + rng.choice(scraps) + damaged[at + rng.choice([0, 1, 1, 30]) :]
        path.write_text(damaged)
        try:
            assert np.isfinite(load_grid(path).branches.z_pu).all()
        except InputError as error:
            assert "case.m" in str(error)
            refused += 1
    assert 500 < refused < 1500
