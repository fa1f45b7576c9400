"""Which edges and orders are accepted."""

import itertools

import pytest
import torch

import torchrandvec as rv

PAIR = rv.ClaytonCopula(1.0)
PATH = [((0, 1), ()), ((1, 2), ()), ((2, 3), ())]
STAR = [((0, 1), ()), ((0, 2), ()), ((0, 3), ())]


def vine(links, **options):
    return rv.VineCopula([(pair, given, PAIR) for pair, given in links], **options)


def accepted(links, **options):
    try:
        vine(links, **options)
    except ValueError:
        return False
    return True


def test_exactly_the_regular_vines_are_accepted():
    """There are `d! 2^((d - 2)(d - 3)/2) / 2` on `d` variables: 24 on four."""
    found, variables = [[]], range(4)
    for level in range(3):
        links = [
            (pair, given)
            for pair in itertools.combinations(variables, 2)
            for given in itertools.combinations(set(variables) - set(pair), level)
        ]
        trees = list(itertools.combinations(links, 3 - level))
        grown = ([*old, *new] for old in found for new in trees)
        found = [each for each in grown if accepted(each) and vine(each).event_shape == (4,)]
    assert len(found) == 24
    for links in found:  # each has 2^(d - 1) orders
        assert sum(accepted(links, order=each) for each in itertools.permutations(variables)) == 8


@pytest.mark.parametrize(
    ("links", "message"),
    [
        ([], "at least one edge"),
        ([((0, 0), ())], r"edge \(0, 0\) must name each variable once"),
        ([*PATH, ((0, 2), (2,))], r"edge \(0, 2 \| 2\) must name each variable once"),
        ([*PATH, ((3, 0), ())], r"edge \(3, 0\) repeats an edge or closes a cycle"),
        ([*PATH, ((1, 0), ())], r"edge \(1, 0\) repeats an edge"),
        (
            [*STAR, ((1, 2), (0,)), ((2, 3), (0,)), ((1, 3), (0,))],
            r"edge \(1, 3 \| 0\) repeats an edge or closes a cycle",
        ),
        ([*PATH, ((0, 3), (1,))], r"edge \(0, 3 \| 1\) breaks the proximity condition"),
        ([*PATH, ((0, 2), (1,))], r"tree 2 .* must have 2 edges, but got \(0, 2 \| 1\)"),
        ([*PATH, ((0, 3), (1, 2))], "tree 2 .* must have 2 edges, but got none"),
        ([((1, 2), ()), ((2, 3), ())], "tree 1 of a vine on the variables 0 to 3 must have 3"),
        ([((0, -1), ())], "variables counted from 0"),
        ([((0, 1.0), ())], "variables counted from 0"),
        ([((0, 1, 2), ())], r"each edge must be \(\(i, j\), given, copula\)"),
        ([*PATH[:2], ((0, 2), 1)], "the sequence given"),
    ],
)
def test_edges_that_form_no_vine_are_refused(links, message):
    with pytest.raises(ValueError, match=message):
        vine(links)


@pytest.mark.parametrize(
    ("copulas", "message"),
    [
        ([PAIR, rv.ClaytonCopula(1.0, 3)], r"edge \(1, 2\) must have a bivariate copula"),
        ([PAIR, 0.5], r"edge \(1, 2\) must have a copula, but got float"),
        (
            [PAIR.expand([2]), PAIR.expand([3])],
            r"\(2,\) for edge \(0, 1\), \(3,\) for edge \(1, 2\)",
        ),
    ],
)
def test_copulas_that_do_not_fit_are_refused(copulas, message):
    with pytest.raises(ValueError, match=message):
        rv.VineCopula([(*link, copula) for link, copula in zip(PATH, copulas)])


def test_orders():
    assert vine([((0, 2), ()), ((1, 2), ())]).order == (0, 2, 1)
    assert vine(PATH, order=torch.tensor([2, 1, 3, 0])).order == (2, 1, 3, 0)
    with pytest.raises(ValueError, match=r"as they do for \(0, 1, 2, 3\), but got \(0, 2, 1, 3\)"):
        vine(PATH, order=[0, 2, 1, 3])
    with pytest.raises(ValueError, match="order must name all 4 variables"):
        vine(PATH, order=[0, 1])
