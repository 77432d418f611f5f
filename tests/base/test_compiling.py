from numba.core import caching

from airkrige.base.compiling import compiled


def test_a_kernel_runs_with_no_folder_to_cache_it_in(monkeypatch):
    def refuse(self):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert compiled()(lambda x: 2 * x)(3) == 6
