import pytest

from tests.report.examples import propagate


@pytest.fixture(scope="module")
def result():
    return propagate(names=["gut", "blood"])
