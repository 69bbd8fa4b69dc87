import pytest
from threadpoolctl import threadpool_info, threadpool_limits
from tool_fits import fit

import smallarea as sa
from smallarea.base.threads import one_blas_thread
from smallarea.results.uncertainty import FactoredErrors


def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_blocks_that_overlap_restore_the_users_setting():
    with one_blas_thread():
        pass
    with threadpool_limits(2):
        before, first, second = counts(), one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert counts() <= {1}
        second.__exit__(None, None, None)
        assert counts() == before


@pytest.mark.parametrize("tool", [sa.draws, sa.pairwise, sa.ranks])
def test_work_on_the_covariance_runs_on_one_thread(tool, monkeypatch):
    result, seen = fit("plain"), set()
    for name in ("times", "sample"):

        def watched(self, argument, method=getattr(FactoredErrors, name)):  # noqa: B008
            seen.update(counts())
            return method(self, argument)

        monkeypatch.setattr(FactoredErrors, name, watched)
    with threadpool_limits(2):
        tool(result)
    assert seen == {1}
