"""The ways to run a program: interpreted, paused and copied, or traced to a tape and compiled.

Algorithms use `Engine`, which chooses among them, and the executions imported here.
"""

from batjax.ppl.engines._compiled import CompiledParticles as CompiledParticles
from batjax.ppl.engines._copying import Uncopyable as Uncopyable
from batjax.ppl.engines._engine import Engine as Engine
from batjax.ppl.engines._engine import never_possible as never_possible
from batjax.ppl.engines._interpreter import Impossible as Impossible
from batjax.ppl.engines._interpreter import Outcome as Outcome
from batjax.ppl.engines._interpreter import Run as Run
from batjax.ppl.engines._particles import Ahead as Ahead
from batjax.ppl.engines._tape import LONG as LONG
from batjax.ppl.engines._tape import Tape as Tape
from batjax.ppl.engines._tape import checked_trace as checked_trace
from batjax.ppl.engines._tape import trace as trace
from batjax.ppl.engines._tracing import Traced as Traced
from batjax.ppl.engines._tracing import Untraceable as Untraceable
from batjax.ppl.engines._tracing import stacked as stacked
