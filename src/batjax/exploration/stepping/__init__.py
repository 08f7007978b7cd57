"""The ways to take the steps that the driver asks for.

An `Engine` runs the compiled loop on the workers, a `Walker` takes the same steps in NumPy, and a
`Mixer` adds independence steps. The compiled fit uses `take_steps` directly.
"""

from batjax.exploration.stepping._engine import REACH as REACH
from batjax.exploration.stepping._engine import Engine as Engine
from batjax.exploration.stepping._jumps import jump_records as jump_records
from batjax.exploration.stepping._jumps import offer_faults as offer_faults
from batjax.exploration.stepping._loop import Chains as Chains
from batjax.exploration.stepping._loop import Controls as Controls
from batjax.exploration.stepping._loop import Noise as Noise
from batjax.exploration.stepping._loop import chains_from as chains_from
from batjax.exploration.stepping._loop import noise_from as noise_from
from batjax.exploration.stepping._loop import take_step as take_step
from batjax.exploration.stepping._loop import take_steps as take_steps
from batjax.exploration.stepping._mixer import Mixer as Mixer
from batjax.exploration.stepping._offers import Offerer as Offerer
from batjax.exploration.stepping._offers import Order as Order
from batjax.exploration.stepping._offers import make_offers as make_offers
from batjax.exploration.stepping._offers import proposed as proposed
from batjax.exploration.stepping._offers import values_at as values_at
from batjax.exploration.stepping._requests import Request as Request
from batjax.exploration.stepping._requests import Segment as Segment
from batjax.exploration.stepping._requests import Totals as Totals
from batjax.exploration.stepping._rounds import Rounds as Rounds
from batjax.exploration.stepping._stepper import Serve as Serve
from batjax.exploration.stepping._stepper import Stepper as Stepper
from batjax.exploration.stepping._trace import Trace as Trace
from batjax.exploration.stepping._walker import Walker as Walker
