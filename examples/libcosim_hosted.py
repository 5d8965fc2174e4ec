"""Fly the hosted SSP around your own body in libcosim, with nothing of dragfree.

pythonfmu build -f rigid_body.py
dragfree export nggm-inline --out hosted --hosted --body RigidBody.fmu --set duration=10min
python libcosim_hosted.py hosted/system.ssp
"""

import sys

from libcosimpy.CosimExecution import CosimExecution
from libcosimpy.CosimLogging import CosimLogLevel, log_output_level
from libcosimpy.CosimObserver import CosimObserver

log_output_level(CosimLogLevel.ERROR)
execution = CosimExecution.from_ssp_file(sys.argv[1])
observer = CosimObserver.create_last_value()
execution.add_observer(observer)

hardware = execution.slave_index_from_instance_name("hardware1")
references = {v.name.decode(): v.reference for v in execution.slave_variables(hardware)}
shown = ["force[1]", "residual_acceleration[1]", "attitude_error[2]", "attitude_error[3]"]

print("time s   force N   residual m/s2   pitch rad   yaw rad")
for minute in range(1, 11):
    if not execution.step(3000):  # base steps of 0.02 s
        sys.exit("a step failed")
    values = observer.last_real_values(hardware, [references[name] for name in shown])
    print(f"{60 * minute:6}", *(f"{value:11.2e}" for value in values))
