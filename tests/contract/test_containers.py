"""Every function that takes data, by every container: the clean result, or the cause and place."""

import inspect
import re

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchrandvec as rv
from tests.support import containers
from tests.support.cases import all_cases, covariance, seeded
from torchrandvec.core.storage import tensors_in

# Methods whose first argument is a draw, and whose others are optional.
TAKE_A_DRAW = [
    *("log_prob", "unnormalized_log_prob", "cdf", "rosenblatt", "unpack", "responsibilities"),
    *("sufficient_statistics", "count", "counts", "impute"),
]
READS_MISSING = ("NanMasked",)


def table_of(law):
    """Draws with two axes."""
    return law.sample((40, 2)[: max(0, 2 - law.event_dim)], generator=seeded()).numpy()


def calls_on_draws():
    """The first case of each class stands for it."""
    for case in {case.cls: case for case in reversed(all_cases())}.values():
        for method in TAKE_A_DRAW:
            if callable(getattr(case.cls, method, None)) and method not in case.lacks:
                yield f"{case.cls.__name__}.{method}", lambda c=case, m=method: on_draws(c, m)
        fits = hasattr(case.cls, "fit") and len(required_by(case.cls.fit)) == 1
        if fits and case.make().event_dim == 1:
            yield f"{case.cls.__name__}.fit", lambda c=case: (c.cls.fit, table_of(c.make()))


def required_by(function):
    parameters = inspect.signature(function).parameters.values()
    return [p for p in parameters if p.default is p.empty and p.kind != p.VAR_KEYWORD]


def on_draws(case, method):
    law = case.make()
    table = table_of(law)
    table = table[:3] if method == "cdf" and law.event_dim < 2 else table
    try:
        getattr(law, method)(torch.from_numpy(table))
    except NotImplementedError:
        pytest.skip(f"{case.name} has no {method}")
    return getattr(law, method), table


def other_calls():
    rows = torch.randn(12, 3, generator=seeded(), dtype=torch.float64).numpy()
    shares, matrix = 1 / (1 + np.exp(rows)), covariance(3).numpy()
    graph = rv.ErdosRenyi(8, np.array(0.6)).sample(generator=seeded()).numpy()
    niw = rv.NormalInverseWishart(np.zeros(3), 1, 5, matrix)
    normal = rv.MultivariateNormal(np.zeros(3), matrix)
    kernel = rv.kernels.Matern(2.5)
    process = rv.GaussianProcess(kernel)
    regression = rv.MatrixNormalInverseWishart(np.zeros((3, 3)), matrix, 5, matrix)
    labels = np.arange(12) % 3
    turn = rv.quaternion_to_matrix(np.array([1.0, 2.0, -0.5, 0.3])).numpy()
    turns = rv.MatrixFisher(3 * turn).sample((8,), generator=seeded()).numpy()
    chains = rv.ExponentialRandomGraph(8, np.array([-1.0, 0.1]), ["edges", "triangles"])
    on_rows = {
        "pseudo_observations": rv.pseudo_observations,
        "pearson": rv.pearson,
        "spearman_rho": rv.spearman_rho,
        "kendall_tau": rv.kendall_tau,
        "polar": rv.polar,
        "GaussianStats.from_data": lambda x: rv.GaussianStats.from_data(x).scatter,
        "NormalInverseWishart.posterior": niw.posterior,
        "NormalInverseWishart.log_marginal_likelihood": niw.log_marginal_likelihood,
        "GaussianStats.from_labels": lambda x: rv.GaussianStats.from_labels(x, labels, 3).scatter,
        "NormalInverseWishart.expected_log_likelihood": niw.expected_log_likelihood,
        "regression inputs": lambda x: regression.posterior(x, rows**2),
        "regression responses": lambda y: regression.log_marginal_likelihood(rows**2, y),
        "MatrixNormalInverseWishart.predictive": regression.predictive,
        "MatrixNormal.fit": lambda x: rv.MatrixNormal.fit(
            [x, *(np.sin(k * rows) for k in range(2, 12))]
        ),
        "MultivariateNormal.condition": lambda x: rv.MultivariateNormal(
            np.zeros(4), covariance(4)
        ).condition([0, 1, 3], x),
        "Kernel.__call__": kernel,
        "GaussianProcess.__call__": lambda x: process(x, 0.1).covariance_matrix,
        "GaussianProcess.condition": lambda x: process.condition(x, rows[:, 0], 0.1)(rows).mean,
        "GaussianProcess.mean_and_variance": process.condition(
            rows + 1, rows[:, 0], 0.1
        ).mean_and_variance,
        "student_t_cdf": lambda x: rv.special.student_t_cdf(x, 3.5),
    }
    on_shares = {
        "inverse_rosenblatt": rv.ClaytonCopula(np.array(2.0), 3).inverse_rosenblatt,
        "select_copula": lambda u: rv.select_copula(u, [rv.GaussianCopula]),
        "student_t_icdf": lambda p: rv.special.student_t_icdf(p, 3.5),
        "betainc": lambda x: rv.special.betainc(2, 3, x),
        "betaincinv": lambda p: rv.special.betaincinv(2, 3, p),
        "gammainc": lambda x: rv.special.gammainc(2, x),
        "gammaincinv": lambda p: rv.special.gammaincinv(2, p),
        "log_bessel_i": lambda x: rv.special.log_bessel_i(2, x),
        "bessel_i_ratio": lambda x: rv.special.bessel_i_ratio(2, x),
    }
    on_matrix = {
        "a parameter": lambda x: rv.InverseWishart(5, x),
        "Wishart.fit": lambda x: rv.Wishart.fit([x, 2 * matrix], 5),
        "InverseWishart.fit": lambda x: rv.InverseWishart.fit([x, 2 * matrix], 5),
        "MultivariateNormal.affine": normal.affine,
    }
    on_turn = {
        "matrix_to_quaternion": rv.matrix_to_quaternion,
        "MatrixFisher.fit": lambda x: rv.MatrixFisher.fit([x, *turns]),
        "IsotropicGaussianSO3.score": rv.IsotropicGaussianSO3(turns[0], 0.7).score,
        "MatrixBingham.gibbs": rv.MatrixBingham(np.arange(3.0), matrix).gibbs,
    }
    names = ["degrees", "degree_distribution", "density", "transitivity"]
    on_graph = {name: getattr(rv.graphs, name) for name in [*names, "average_shortest_path_length"]}
    tables = [(on_rows, rows), (on_shares, shares), (on_matrix, matrix), (on_graph, graph)]
    on_graph["ExponentialRandomGraph.advance"] = chains.advance
    tables += [
        (on_turn, turn),
        ({"quaternion_to_matrix": rv.quaternion_to_matrix}, rows.reshape(9, 4)),
    ]
    for calls, table in tables:
        for name, function in calls.items():
            yield name, lambda f=function, t=table: (f, t)


CALLS = dict([*calls_on_draws(), *other_calls()])
for_calls = pytest.mark.parametrize("name", CALLS)


def numbers_of(function, data):
    torch.manual_seed(0)
    return [each.double() for each in tensors_in(function(data))]


@for_calls
def test_every_container_gives_the_clean_result(name):
    function, table = CALLS[name]()
    expected = numbers_of(function, torch.from_numpy(table))
    assert expected
    for kind, hold in containers.WHOLE.items():
        tolerance = 2e-5 if kind in ("lists", "tuples") else 1e-7  # their results are float32
        got = numbers_of(function, hold(table.copy()))
        assert_close(got, expected, rtol=tolerance, atol=tolerance, equal_nan=True, msg=kind)


@for_calls
def test_a_missing_entry_is_refused_with_its_position(name):
    function, table = CALLS[name]()
    position = re.escape(str((len(table) - 1, table.shape[1] - 1)))
    for hold in containers.INCOMPLETE.values():
        if name.startswith(READS_MISSING):
            with_nan = torch.from_numpy(containers.masked(table).filled(np.nan))
            assert_close(numbers_of(function, hold(table)), numbers_of(function, with_nan))
        else:
            with pytest.raises(ValueError, match=f"missing.*{position}"):
                function(hold(table))


@for_calls
def test_dates_and_text_are_refused_with_their_column(name):
    function, table = CALLS[name]()
    for kind, hold in containers.NOT_NUMBERS.items():
        with pytest.raises(ValueError, match=f"'c{table.shape[1] - 1}'.*{kind.split(': ')[1]}"):
            function(hold(table))
