import pytest

from sqpbackend.algorithms import registry


@pytest.fixture(autouse=True)
def forget_registered_algorithms(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
