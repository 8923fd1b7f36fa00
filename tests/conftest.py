import matplotlib.pyplot as plt
import pytest

import ars_nb


@pytest.fixture(params=["ars", "ru", "sample"])
def method(request):
    return getattr(ars_nb, request.param)


@pytest.fixture(params=["ARS", "RatioOfUniforms"])
def sampler_class(request):
    return getattr(ars_nb, request.param)


@pytest.fixture
def thorough(request):
    return request.config.getoption("thorough")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
