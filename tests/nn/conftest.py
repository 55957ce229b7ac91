import pytest
from clouds import BUILDERS, Case

from torch_mcot import bases


@pytest.fixture(params=sorted(set(bases.__all__) - {"Basis"}))
def case(request):
    return Case(*BUILDERS[request.param]())


@pytest.fixture
def cross():
    return Case(*BUILDERS["HyperbolicCross"]())


@pytest.fixture
def waves():
    return Case(*BUILDERS["Custom"]())
