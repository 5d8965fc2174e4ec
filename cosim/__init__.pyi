import orbit.errors

from .reports.analysis import Analysis as Analysis
from .reports.campaign import Campaign as Campaign
from .reports.comparison import Comparison as Comparison
from .reports.result import Result as Result
from .reports.science import Science as Science
from .reports.sweep import Sweep as Sweep
from .reports.verification import Verification as Verification
from .studies.analyse import analyse as analyse
from .studies.basilisk import BasiliskHost as BasiliskHost
from .studies.campaign import campaign as campaign
from .studies.compare import compare as compare
from .studies.export.api import Export as Export
from .studies.export.api import FlightCode as FlightCode
from .studies.export.api import export as export
from .studies.host import Host as Host
from .studies.host import Loads as Loads
from .studies.host import Surroundings as Surroundings
from .studies.host import Truth as Truth
from .studies.judge import judge as judge
from .studies.load import load as load
from .studies.load import report as report
from .studies.propagate.api import Trajectory as Trajectory
from .studies.propagate.api import propagate as propagate
from .studies.run import run as run
from .studies.science import science as science
from .studies.sweep import sweep as sweep
from .studies.tune.api import Tuning as Tuning
from .studies.tune.api import tune as tune
from .studies.verify import verify as verify

DataWarning = orbit.errors.DataWarning
InputError = orbit.errors.InputError
RunError = orbit.errors.RunError
