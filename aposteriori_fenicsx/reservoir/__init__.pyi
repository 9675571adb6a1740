# The public names of the simulator, each with the module from which it loads on first use.

from .fluids.description import BlackOil as BlackOil
from .fluids.description import Compositional as Compositional
from .fluids.description import Liquid as Liquid
from .fluids.description import LiveOil as LiveOil
from .fluids.description import PressureTable as PressureTable
from .model import DAY as DAY
from .model import Connections as Connections
from .model import Equilibrium as Equilibrium
from .model import Explicit as Explicit
from .model import Grid as Grid
from .model import Injector as Injector
from .model import Model as Model
from .model import Period as Period
from .model import Producer as Producer
from .model import StepLimits as StepLimits
from .model import Well as Well
from .options import Options as Options
from .report import Report as Report
from .rock.description import Curve as Curve
from .rock.description import Rock as Rock
from .rock.description import SaturationFunctions as SaturationFunctions
from .simulation import simulate as simulate
