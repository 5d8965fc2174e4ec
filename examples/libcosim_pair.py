"""Fly the exported pair for ten minutes in libcosim, with nothing of dragfree.

pip install libcosimpy
dragfree export nggm-inline --out exported --standalone --set duration=10min
python libcosim_pair.py exported/system.ssp
"""

import sys

from libcosimpy.CosimExecution import CosimExecution
from libcosimpy.CosimLogging import CosimLogLevel, log_output_level
from libcosimpy.CosimObserver import CosimObserver

log_output_level(CosimLogLevel.ERROR)
execution = CosimExecution.from_ssp_file(sys.argv[1])
observer = CosimObserver.create_last_value()
execution.add_observer(observer)

satellite = execution.slave_index_from_instance_name("sat1")
references = {v.name.decode(): v.reference for v in execution.slave_variables(satellite)}
along_track = [references["drag_acceleration[1]"], references["residual_acceleration[1]"]]

print("time s   drag m/s2   residual m/s2")
for minute in range(1, 11):
    if not execution.step(600):  # base steps of 0.1 s
        sys.exit("a step failed")
    drag, residual = observer.last_real_values(satellite, along_track)
    print(f"{60 * minute:6}   {drag:9.2e}   {residual:9.2e}")
