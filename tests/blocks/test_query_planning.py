import os
import subprocess
import sys

PROGRAM = """
import xtvstarma as tv
wind = tv.datasets.irish_wind().isel(time=slice(100))
for call in (wind.chunk().tvstarma.fit, wind.tvstarma.regressors):
    try:
        call(J=0)
    except ValueError as error:
        print(error)
"""


def test_query_planning_is_refused_by_name():
    environment = os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"}
    printed = subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment, text=True)
    assert printed.count("array.query-planning") == 2
