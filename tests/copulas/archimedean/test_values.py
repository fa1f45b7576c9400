"""Archimedean densities, CDFs and their derivatives against mpmath and R."""

import contextlib
import math

import mpmath as mp
import pytest
import torch
from torch.testing import assert_close

import torchrandvec as rv
from tests.copulas.archimedean.oracles import FAMILIES, Oracle
from tests.support.values import assert_right
from torchrandvec.copulas.archimedean.generator import ArchimedeanGenerator
from torchrandvec.core.backend.device import accelerator_path
from torchrandvec.special.tails import Tails

BULK = [0.2, 0.35, 0.5, 0.65, 0.9]
CLOSE = [0.4, 0.41, 0.42, 0.43, 0.44]
LOW = [1e-12, 1e-09, 1e-06, 0.01, 0.5]
HIGH = [1 - 2**-30, 1 - 2**-35, 1 - 2**-25, 1 - 2**-20, 1 - 2**-32]
# The log density, the CDF and the log density's derivative in theta, from mpmath at 1500 digits.
# R's copula 1.1-6 agrees wherever it gives a finite result.
REFERENCE = [
    ("gumbel", 2, [0.3, 0.7], -0.409957589421782, 0.28487806202095, -0.598027093237918),
    ("gumbel", 100, CLOSE[:2], 2.75276903109115, 0.39976883481565, -0.0139725551420639),
    ("gumbel", 2, LOW[:2], 13.1100831297119, 1e-15, 5.26754094758966),
    ("gumbel", 2, HIGH[:2], 17.327215385084, 0.999999999068223, -2.46090811704132),
    ("gumbel", 2, BULK, -1.3241122237421, 0.123644398922301, -2.11405797516432),
    ("gumbel", 100, CLOSE, -2.10030169837783, 0.399753417097334, -0.224568432476431),
    ("gumbel", 2, LOW, 22.2576316558533, 5.22873100109446e-17, 3.28653249049323),
    ("gumbel", 2, HIGH, 30.989153454595, 0.999999045859653, -26.2590855596208),
    ("gumbel", 1 + 2**-20, BULK, -9.32335918647557e-07, 0.0204751038375157, -0.977624373798584),
    ("frank", 5, [0.3, 0.7], -0.541853489935002, 0.284194784818141, -0.171154144771766),
    ("frank", 500, CLOSE[:2], 1.20117740144398, 0.399986569303022, -0.00786614298151425),
    ("frank", 5, LOW[:2], 1.61619865687859, 5.03391826193414e-21, 0.193216344092696),
    ("frank", 5, HIGH[:2], 1.61619865708146, 0.999999999039574, 0.193216344133269),
    ("frank", 5, BULK, -1.21872177685817, 0.126292827346501, -0.464035340333675),
    ("frank", 500, CLOSE, -21.9973175231412, 0.399986478501129, -0.0916608172581566),
    ("frank", 5, LOW, 3.91478964252936, 1.14985716161016e-27, 0.262864379373783),
    ("frank", 5, HIGH, 9.63269713275116, 0.999999015330253, 0.783017854905263),
    ("frank", 1e-06, BULK, -2.72399957050248e-07, 0.0204750145421161, -0.272399914100472),
    ("joe", 2.5, [0.3, 0.7], -0.361744057613969, 0.280542226362341, -0.36875852395321),
    ("joe", 80, CLOSE[:2], 3.09214854975112, 0.398260265353371, 0.00272154624508066),
    ("joe", 2.5, LOW[:2], 0.916290730372655, 2.49999999812313e-21, 0.399999998999),
    ("joe", 2.5, HIGH[:2], 16.0010004809596, 0.999999999068613, -2.7981397369952),
    ("joe", 2.5, BULK, -1.47962950491913, 0.092097099275375, -1.37564248907418),
    ("joe", 80, CLOSE, 7.72692727702378, 0.397758545597096, -0.0920096409457553),
    ("joe", 2.5, LOW, 2.6103651513742, 1.27665440578614e-28, 0.896801482585053),
    ("joe", 2.5, HIGH, 17.6434941060875, 0.999999046259821, -27.036806934321),
    ("joe", 1 + 2**-20, BULK, -3.37736602779587e-07, 0.0204750432938654, -0.354143659432784),
    ("frank", -5, [0.3, 0.7], 0.487252114166774, 0.112894654771681, -0.10593221465378),
    ("frank", -500, [0.3, 0.72], -3.78548269937622, 0.0200000907977984, 0.0179981840852519),
    ("frank", -5, LOW[:2], -3.38380133311141, 3.39182746164016e-23, 0.806783653905304),
]
POINTS = [
    [0.3, 0.9, 0.6, 0.5],
    [1e-12, 2e-12, 1e-10, 1e-11],
    [1e-30, 1 - 2.0**-20, 0.4, 0.7],
    [1 - 2.0**-23, 1 - 2.0**-22, 0.999, 0.9999],
]
PARAMETERS = [
    *[("clayton", theta, 4) for theta in (0, 1e-6, 3)],
    *[(family, theta, 4) for family in ("gumbel", "joe") for theta in (1, 1 + 2**-20, 2.5, 30)],
    *[("frank", theta, 4) for theta in (0, 2**-20, 0.75, 5, 150)],
    *[("frank", theta, 2) for theta in (-150, -3, -(2**-20), 0, 150)],
]
for_parameters = pytest.mark.parametrize(("family", "theta", "dim"), PARAMETERS)
PATHS = contextlib.nullcontext, accelerator_path


def double(values, requires_grad=False):
    return torch.tensor(values, dtype=torch.float64, requires_grad=requires_grad)


def narrowed(tails, dtype):
    return Tails(*(side.to(dtype) for side in tails))


@pytest.fixture(autouse=True)
def _digits():
    with mp.workdps(130):
        yield


@pytest.mark.parametrize(("family", "theta", "u", "log_density", "cdf", "slope"), REFERENCE)
def test_reference_values(family, theta, u, log_density, cdf, slope):
    for path in PATHS:
        with path():
            learnable = double(theta, requires_grad=True)
            law = FAMILIES[family](learnable, len(u))
            got, fixed = law.log_prob(u), FAMILIES[family](double(theta), len(u))
            assert got.item() == pytest.approx(log_density, rel=1e-12, abs=1e-13)
            assert fixed.log_prob(u).item() == pytest.approx(log_density, rel=1e-12, abs=1e-13)
            assert torch.autograd.grad(got, learnable)[0].item() == pytest.approx(slope, rel=1e-10)
            assert law.cdf(u).item() == pytest.approx(cdf, rel=1e-12, abs=0)
            # float32 cannot hold the points near 1, but it can hold their distance from 1.
            single = FAMILIES[family](torch.tensor(float(theta)), len(u))
            if max(u) > 0.99:
                single, point = rv.SurvivalCopula(single), [1 - p for p in u]
            assert_right(single.log_prob(point if max(u) > 0.99 else u), log_density)


@for_parameters
def test_densities_in_the_bulk_and_the_corners(family, theta, dim):
    u, oracle = torch.tensor(POINTS)[:, :dim], Oracle(family, theta)
    plain = [float(oracle.log_density(row)) for row in u.tolist()]
    flipped = [float(oracle.log_density([1 - mp.mpf(p) for p in row])) for row in u.tolist()]
    for dtype in (torch.float32, torch.float64):
        law, rows = FAMILIES[family](torch.tensor(theta, dtype=dtype), dim), u.to(dtype)
        assert_right(law.log_prob(rows.repeat(2000, 1))[-4:], plain)
        for path in PATHS:
            with path():
                assert_right(law.log_prob(rows), plain)
                assert_right(rv.SurvivalCopula(law).log_prob(rows), flipped)
    assert_right(ArchimedeanGenerator.log_density(law._psi, Tails.of(rows))[:, 0], plain)


@for_parameters
def test_first_and_second_derivatives_down_to_independence(family, theta, dim):
    point = [0.25, 0.875, 0.375, 0.5][:dim]

    def exact(theta, first):
        return Oracle(family, theta).log_density([first, *point[1:]])

    orders = [(1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
    expected = [float(mp.diff(exact, (theta, point[0]), n, h=1e-12)) for n in orders]
    for dtype in (torch.float32, torch.float64):
        for path in PATHS:
            both = torch.tensor([theta, point[0]], dtype=dtype, requires_grad=True)
            with path():
                value = FAMILIES[family](both[0], dim).log_prob([both[1], *point[1:]])
            (first,) = torch.autograd.grad(value, both, create_graph=True)
            rows = [torch.autograd.grad(each, both, retain_graph=True)[0] for each in first]
            assert_right(first, expected[:2])
            tolerance = 1e-8 if dtype == torch.float64 else 2e-3
            second = torch.cat([rows[0], rows[1][1:]]).tolist()
            assert second == pytest.approx(expected[2:], rel=tolerance, abs=tolerance)


@pytest.mark.parametrize("dim", [12, 13, 40])
@pytest.mark.parametrize(("family", "theta"), [("gumbel", 1.5), ("frank", 5), ("joe", 2.5)])
def test_many_dimensions(family, theta, dim, dtype):
    u = torch.linspace(0.02, 0.99, dim)
    with mp.workdps(30):
        expected = float(Oracle(family, theta).log_density(u.tolist()))
    assert_right(FAMILIES[family](torch.tensor(theta, dtype=dtype), dim).log_prob(u), expected)


@for_parameters
def test_rosenblatt_keeps_both_tails_and_comes_back(family, theta, dim):
    u, oracle = double(POINTS)[:, :dim], Oracle(family, theta)
    with mp.workdps(600 if theta == 30 else 200):
        chances = [
            [row[0], *(oracle.conditional_cdf(row[:k]) for k in range(2, dim + 1))]
            for row in u.tolist()
        ]
        lower = double([[float(mp.log(p)) for p in row] for row in chances])
        upper = double([[float(mp.log(1 - mp.mpf(p))) for p in row] for row in chances])
    for dtype in (torch.float32, torch.float64):
        law = FAMILIES[family](torch.tensor(theta, dtype=dtype), dim)
        moved = law._rosenblatt(narrowed(Tails.of(u), dtype))
        assert_right(moved.log_lower, lower)
        assert_right(moved.log_upper, upper)
        for path in PATHS:
            with path():
                back = law._inverse_rosenblatt(narrowed(Tails(lower, upper), dtype))
            # Near independence a conditional CDF has plateaus, too flat for float32 to invert.
            if dtype == torch.float64 or theta != 1 + 2**-20:
                assert_right(back.log_odds, Tails.of(u).log_odds)
            assert_right(law._rosenblatt(back).log_odds, lower - upper)


@pytest.mark.parametrize(
    ("family", "theta"), [("clayton", 2), ("gumbel", 1.7), ("frank", 4), ("joe", 1.7)]
)
@pytest.mark.parametrize(
    ("u", "flip"),
    [([1e-9, 1e-7], [1]), ([0.6, 1e-9], [0]), ([1e-4, 3e-4], [0, 1]), (BULK, [1, 3, 4])],
)
def test_rotated_cdfs_keep_relative_accuracy(family, theta, u, flip):
    law = rv.RotatedCopula(FAMILIES[family](double(theta), len(u)), flip)
    expected = float(Oracle(family, theta).rotated_cdf(u, flip))
    assert law.cdf(u).item() == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize(("family", "theta"), [("gumbel", 2), ("frank", 6)])
def test_rotated_cdf_with_many_flipped_coordinates(family, theta):
    """With equal limits, inclusion and exclusion has one term for each size of subset."""
    oracle, count = Oracle(family, theta), 11
    terms = (
        (-1) ** k * math.comb(count, k) * oracle.cdf([0.9] + [0.3] * k) for k in range(count + 1)
    )
    law = rv.RotatedCopula(FAMILIES[family](double(theta), count + 1), slice(1, None))
    value, error = law.cdf_with_error([0.9] + [0.7] * count, num_points=2048)
    assert abs(value - float(mp.fsum(terms))) < 5 * error < 0.02 * value


@for_parameters
def test_each_row_scores_its_own_observed_coordinates(family, theta, dim, dtype):
    masks = torch.tensor([[1, 0, 1, 1], [0, 0, 0, 0], [0, 1, 0, 0], [0, 1, 1, 0], [1, 1, 1, 1]])
    u, observed = torch.tensor(BULK[:dim]), masks[:, :dim].bool()
    oracle = Oracle(family, theta)
    expected = [float(oracle.log_density(u[row].tolist())) if row.any() else 0 for row in observed]
    learnable = torch.tensor(float(theta), dtype=dtype, requires_grad=True)
    law = FAMILIES[family](learnable, dim)
    got = law._log_prob_observed(Tails.of(torch.where(observed, u, 0.5).to(dtype)), observed)
    assert_right(got, expected)
    assert torch.autograd.grad(got.sum(), learnable)[0].isfinite()


@pytest.mark.parametrize("family", ["gumbel", "joe", "frank", "clayton"])
def test_the_closed_forms_for_a_pair_are_the_general_ones(family):
    psi = FAMILIES[family](double([1.0, 1.001, 3.0, 40.0]), 3)._psi
    start = torch.linspace(-60, 3, 8, dtype=torch.float64)[:, None, None]
    fall = double([-50, -10, -1, 1, 3])
    general = ArchimedeanGenerator.solve_for_step(psi, torch.tensor([1]), start, fall)
    assert_right(psi.log_step(1, start, fall), general)
    assert_right(psi.log_fall(1, start, general), fall.expand(general.shape))
    factor = double([1e-7, 1.0, 15.0])
    expected = psi.tails(factor.log() + 10 * start.clamp_max(0)).probability
    assert_close(psi.probability(factor, 10 * start.clamp_max(0)), expected, rtol=1e-11, atol=0)


@pytest.mark.parametrize("dim", [3, 5])
@pytest.mark.parametrize(
    ("family", "theta"),
    [("gumbel", 1), ("gumbel", 20), ("joe", 1), ("joe", 20), ("frank", 0), ("frank", 40)],
)
def test_the_radius_moves_so_that_its_cdf_stays(family, theta, dim):
    def terms(theta, r):
        oracle = Oracle(family, theta)
        return [oracle.derivative_at(k, r) * r**k / math.factorial(k) for k in range(dim + 1)]

    with mp.workdps(60):
        r = Oracle(family, theta).total([0.4] * dim)
        change = mp.diff(lambda theta: mp.fsum(terms(theta, r)[:-1]), theta, h=1e-10)
        expected = float(change / (dim * terms(theta, r)[-1]))
    psi = FAMILIES[family](double(theta), dim)._psi
    got = psi.log_radius_slope(double([float(mp.log(r))])).item()
    assert got == pytest.approx(expected, rel=1e-9 if theta else 1e-5)
