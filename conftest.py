"""Settings shared by the tests and the docstring examples."""

import pyro
import pytest
import torch
from hypothesis import HealthCheck, settings

import torchrandvec as rv

# Tests run in parallel processes; more threads in each would only compete.
torch.set_num_threads(1)
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _fresh_state(doctest_namespace):
    doctest_namespace.update(torch=torch, pyro=pyro, rv=rv)
    pyro.enable_validation(True)  # torch.compile turns it off for the whole process
    pyro.set_rng_seed(0)
    pyro.clear_param_store()


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    return torch.device(request.param)


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture
def float64_by_default():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)
