import sys

from batjax.execution import _blas, single_threaded_blas


def test_workers_never_search_for_libraries_which_an_import_could_deadlock(monkeypatch):
    with single_threaded_blas():
        searches = _blas._libraries.cache_info().misses
        monkeypatch.setitem(sys.modules, "newly_imported", sys)
        with single_threaded_blas():
            assert _blas._libraries.cache_info().misses == searches
