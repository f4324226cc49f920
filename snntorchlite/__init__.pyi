from . import models as models
from .backends import FusionError as FusionError
from .backends import SlowPathWarning as SlowPathWarning
from .backends import backend as backend
from .containers import Sequential as Sequential
from .encoding import PixelEncoder as PixelEncoder
from .learning import surrogate as surrogate
from .learning.normad import NormAD as NormAD
from .metrics import Activity as Activity
from .metrics import activity as activity
from .neurons.base import Neuron as Neuron
from .neurons.base import Output as Output
from .neurons.base import detach as detach
from .neurons.integrator import LeakyIntegrator as LeakyIntegrator
from .neurons.lif import LIF as LIF
from .readout import CorrelationReadout as CorrelationReadout
from .readout import CountReadout as CountReadout
from .readout import Decision as Decision
from .readout import FirstSpikeReadout as FirstSpikeReadout
from .synapses.decay import DecayCurrent as DecayCurrent
from .synapses.double_exponential import DoubleExponential as DoubleExponential
from .synapses.filters import FilterBank as FilterBank
from .synapses.inhibition import LateralInhibition as LateralInhibition
from .training.checkpoint import load as load

__version__: str
