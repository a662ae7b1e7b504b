"""What a result holds, and that it survives pickling, saving and damage."""

import copy
import pickle
import re
import zipfile
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

import cvxgame as cg

TARGETS = np.array([[1.0, 0.0], [2.0, 1.0], [3.0, -1.0]])


@pytest.fixture(scope="module")
def case():
    """Four agents each pay |x - target|^2 / 2, so each chooses its target less the toll."""
    s, x, target = cg.Average(2), cp.Variable(2, name="x"), cp.Parameter(2)
    homes = cg.Population(x, cp.sum_squares(x - target) / 2, data={target: TARGETS}, name="homes")
    y, doubled = cp.Variable(2, name="y"), cp.Variable(2, name="doubled")
    shop = cg.Agent(y, cp.sum_squares(y - 2) / 2, [doubled == 2 * y], name="Straße/1")
    cap = s <= 1
    game = cg.Game([homes, shop], {"cap": cap})
    eq = game.solve("nash", tol=1e-9)
    return SimpleNamespace(
        s=s, x=x, doubled=doubled, homes=homes, shop=shop, cap=cap, game=game, eq=eq
    )


def assert_values(eq, homes, shop, x, doubled, cap):
    def close(actual, expected):
        np.testing.assert_allclose(actual, np.array(expected, dtype=float), atol=1e-7, strict=True)

    close(eq[homes], TARGETS - [1, 0])
    close(eq[x], TARGETS - [1, 0])
    close(eq[shop], [1, 2])
    close(eq[doubled], [2, 4])
    close(eq.aggregate, [1, 0.5])
    close(eq.multiplier(cap), [4, 0])
    close(eq.toll(homes), [[1, 0]] * 3)
    close(eq.toll(shop), [1, 0])
    close(eq.costs(homes), [0.5] * 3)
    close(eq.costs(shop), 0.5)
    assert eq.total_cost == pytest.approx(2)
    assert (eq.concept, eq.converged, eq.names) == ("nash", True, ("homes", "Straße/1"))


def assert_read_only(eq):
    arrays = [eq["homes"], eq["x"], eq.aggregate, eq.multiplier(0), eq.toll("homes")]
    arrays += [eq.costs("homes"), eq.history[-1].aggregate, eq.history[-1].multipliers]
    for array in arrays:
        assert type(array) is np.ndarray
        with pytest.raises(ValueError, match="read-only"):
            array[...] = 0
    with pytest.raises(AttributeError):
        eq.converged = False


BY_NAME = ("homes", "Straße/1", "x", "doubled", "cap")


def test_by_object_and_by_name(case):
    assert_values(case.eq, case.homes, case.shop, case.x, case.doubled, case.cap)
    assert_values(case.eq, *BY_NAME)
    np.testing.assert_array_equal(case.eq[case.s], case.eq.aggregate)
    assert_read_only(case.eq)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda eq: pickle.loads(pickle.dumps(eq))])
def test_copies_keep_everything(case, duplicate):
    eq = duplicate(case.eq)
    assert_values(eq, case.homes, case.shop, case.x, case.doubled, case.cap)
    assert_read_only(eq)


def test_a_pickle_holds_nothing_of_cvxpy(case):
    assert b"cvxpy" not in pickle.dumps(case.eq)


def test_what_is_not_there_is_named(case):
    for missing in ["flats", cp.Variable(2), 3, None]:
        assert missing not in case.eq
        with pytest.raises(KeyError, match="homes"):
            case.eq[missing]
    with pytest.raises(cg.ModelError, match="very object"):
        case.eq.multiplier(case.s <= 1)


def test_the_summary_and_the_table(case):
    summary = str(case.eq)
    assert "Nash equilibrium of 4 agents: converged" in summary
    assert "multiplier of cap: [4, " in summary
    frame = case.eq.to_frame(case.homes)
    assert list(frame.columns) == ["x[0]", "x[1]", "cost"]
    np.testing.assert_allclose(frame, np.c_[TARGETS - [1, 0], [0.5] * 3], atol=1e-7)
    frame.iloc[0, 0] = 9
    assert case.eq[case.homes][0, 0] < 1
    assert len(case.eq.to_frame()) == 4


@pytest.mark.parametrize(
    ("write", "multiplier"),
    [
        (lambda s: s <= 1, 2),
        (lambda s: cp.Constant(1) >= s, 2),
        (lambda s: 2 * s <= 2, 1),
        (lambda s: -s >= -1, 2),
        (lambda s: s >= 3, 2),
        (lambda s: s == 1, 2),
        (lambda s: s == 3, -2),
        (lambda s: 1 - s == 0, -2),
        (lambda s: cp.Constant(1) == s, -2),
        (lambda s: cp.NonNeg(1 - s), 2),
        (lambda s: s <= np.inf, 0),
    ],
)
def test_a_multiplier_belongs_to_the_constraint_as_written(write, multiplier):
    s, x = cg.Total(), cp.Variable()
    constraint = write(s)
    eq = cg.Game([cg.Agent(x, (x - 2) ** 2)], [constraint]).solve("nash")
    assert eq.multiplier(constraint) == pytest.approx(multiplier, abs=1e-5)
    assert eq.toll("agent") == pytest.approx(2 * (2 - eq[x]), abs=1e-5)


def test_tolls_differ_with_agents_coefficients():
    x, use = cp.Variable(), cp.Parameter()
    firms = cg.Population(x, (x - 3) ** 2 / 2, data={use: [0, 1, 2]})
    eq = cg.Game([firms], [firms.sum(use * x) <= 4]).solve("nash")
    assert eq.aggregate is None
    np.testing.assert_allclose(eq.toll(firms), [0, 1, 2], atol=1e-5)


@pytest.fixture
def saved(case, tmp_path):
    case.eq.save(tmp_path / "result.npz")
    return tmp_path / "result.npz"


def test_a_loaded_result_is_the_same(case, saved):
    eq = cg.load(str(saved))
    assert_values(eq, *BY_NAME)
    assert_read_only(eq)
    assert str(eq) == str(case.eq)
    assert [r.residual for r in eq.history] == [r.residual for r in case.eq.history]
    assert (eq.status, eq.primal_updates) == (case.eq.status, case.eq.primal_updates)
    assert case.game.verify(eq).ok
    eq.save(saved)
    assert_values(cg.load(saved), *BY_NAME)


def test_the_file_holds_no_pickle(saved):
    with np.load(saved, allow_pickle=False) as archive:
        assert {archive[name].dtype.kind for name in archive} <= set("fiubUS")


@pytest.mark.parametrize("name", ["result", "my result.eq", "résultat.NPZ"])
def test_the_file_has_the_name_that_was_given(case, tmp_path, name):
    case.eq.save(tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert cg.load(tmp_path / name).converged


def test_a_run_that_stopped_short_without_aggregate_or_coupling_is_saved(tmp_path):
    x = cp.Variable()
    with pytest.warns(cg.ConvergenceWarning):
        eq = cg.Game([cg.Agent(x, (x - 1) ** 2)]).solve(
            "nash", method="extragradient", step=1e-3, max_iters=1
        )
    eq.save(tmp_path / "short.npz")
    loaded = cg.load(tmp_path / "short.npz")
    assert (loaded.converged, loaded.aggregate, loaded.multipliers) == (False, None, ())
    assert (loaded.status, loaded["agent"]) == (eq.status, eq[x])


def test_a_failed_save_leaves_nothing_behind(case, tmp_path):
    (tmp_path / "taken").mkdir()
    with pytest.raises(OSError):
        case.eq.save(tmp_path / "taken")
    assert [path.name for path in tmp_path.rglob("*")] == ["taken"]


def test_a_missing_file(tmp_path):
    with pytest.raises((FileNotFoundError, cg.ModelError), match=r"absent\.npz"):
        cg.load(tmp_path / "absent.npz")


OTHER_FILES = {
    "empty": lambda file, eq: None,
    "text": lambda file, eq: file.write(b"agent,x\n0,1\n"),
    "pickle": lambda file, eq: pickle.dump(eq, file),
    "one array": lambda file, eq: np.save(file, np.ones(3)),
    "other archive": lambda file, eq: np.savez(file, x=np.ones(3)),
}


@pytest.mark.parametrize("kind", OTHER_FILES)
def test_other_files_are_refused_by_name(case, tmp_path, kind):
    with open(tmp_path / "other.npz", "wb") as file:
        OTHER_FILES[kind](file, case.eq)
    with pytest.raises(cg.ModelError, match=r"other\.npz"):
        cg.load(tmp_path / "other.npz")


def test_a_cut_file_is_refused(saved):
    whole = saved.read_bytes()
    for length in np.linspace(1, len(whole) - 30, 12, dtype=int):
        saved.write_bytes(whole[:length])
        with pytest.raises(cg.ModelError, match=r"result\.npz"):
            cg.load(saved)


def test_a_changed_byte_is_refused_or_harmless(saved):
    whole, refused = saved.read_bytes(), 0
    for place in np.random.default_rng(0).choice(len(whole), 150, replace=False):
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            eq = cg.load(saved)
        except cg.ModelError:
            refused += 1
        else:
            assert_values(eq, *BY_NAME)
    assert refused > 50


def test_a_missing_part_is_refused(saved, tmp_path):
    with zipfile.ZipFile(saved) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    for left_out in parts:
        with zipfile.ZipFile(tmp_path / "part.npz", "w") as archive:
            for name in parts.keys() - {left_out}:
                archive.writestr(name, parts[name])
        with pytest.raises(cg.ModelError, match=r"part\.npz"):
            cg.load(tmp_path / "part.npz")


def test_a_file_of_format_1_still_opens():
    # Generated by `markets.river_basin().solve("nash").save(...)`. Never write it again.
    eq = cg.load(Path(__file__).parent / "samples" / "generated-river-basin-format-1.npz")
    np.testing.assert_allclose(eq[eq.names[0]], [21.14479602, 16.02785345, 2.72596270], rtol=1e-5)
    assert eq.multipliers[0].ravel()[0] == pytest.approx(0.57436, rel=1e-5)
    assert (eq.converged, eq.concept, eq.history[-1].residual) == (True, "nash", eq.residual)


def test_a_file_of_format_2_still_opens():
    """Two vehicles pay 2 x^2 for needs of 2 and 3. A cap holds the second to 1 in step 40."""
    eq = cg.load(Path(__file__).parent / "samples" / "generated-windows-format-2.npz")
    expected = np.zeros((2, 48))
    expected[0, 3], expected[1, 40:42] = 2, [1, 2]
    np.testing.assert_allclose(eq["cars"], expected, atol=1e-6)
    np.testing.assert_allclose(eq.toll("cars")[:, 40], [0, 4], atol=1e-5)


def test_a_file_of_format_3_still_opens():
    """Three buyers pay (x - wish)^2 for wishes of 1, 3 and 5, and each may buy 2."""
    eq = cg.load(Path(__file__).parent / "samples" / "generated-buyers-format-3.npz")
    np.testing.assert_allclose(eq["buyers"], [1, 2, 2], atol=1e-6)
    np.testing.assert_allclose(eq.multiplier(0, "buyers"), [0, 2, 6], atol=1e-6)


def test_an_earlier_format_says_that_it_has_no_own_multipliers():
    eq = cg.load(Path(__file__).parent / "samples" / "generated-windows-format-2.npz")
    with pytest.raises(KeyError, match="saved by an earlier release"):
        eq.multiplier(0, "cars")


def test_a_damaged_file_loads_whole_or_not_at_all(tmp_path):
    x, wish = cp.Variable(2), cp.Parameter()
    crowd = cg.Population(x, cp.sum_squares(x - wish), data={wish: np.linspace(1, 2, 3000)})
    eq, path = cg.Game([crowd], [crowd.sum(x) <= 4000]).solve("nash"), tmp_path / "result.npz"
    eq.save(path)
    raw, random = path.read_bytes(), np.random.default_rng(0)

    def contents():
        cg.load(path).save(tmp_path / "again.npz")
        with np.load(tmp_path / "again.npz") as arrays:
            return {name: (held.shape, held.tobytes()) for name, held in arrays.items()}

    whole, refused = contents(), 0
    # Most bytes are numbers, so half of the damage is aimed at what describes them.
    marks = [found.start() for found in re.finditer(rb"PK[\x01\x03\x05]|\x93NUMPY", raw)]
    aimed = random.choice(marks, 400) + random.integers(0, 70, 400)
    for place in np.r_[aimed, random.integers(0, len(raw), 400)].clip(max=len(raw) - 1):
        flipped = bytes([raw[place] ^ 1 << random.integers(8)])
        rests = [flipped + raw[place + 1 :]] * 4 + [raw[place + random.integers(1, 9) :], b""]
        path.write_bytes(raw[:place] + rests[random.integers(len(rests))])
        try:
            assert contents() == whole
        except cg.ModelError:
            refused += 1
    assert 400 < refused < 800
