import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from types import SimpleNamespace

from cooploc.inference.sampler import compiled as module


def test_threads_that_start_together_share_one_engine(monkeypatch):
    """A second engine would be freed while a thread ran its code."""
    built = []

    def load(*_):
        time.sleep(0.05)
        built.append(SimpleNamespace(get_function_address=lambda name: 1))
        return built[-1]

    monkeypatch.setattr(module, "load_cached", load)
    monkeypatch.setattr(module, "_engine", cache(module._engine.__wrapped__))
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(module.compiled.__wrapped__, [module.advance] * 4))
    assert len(built) == 1
