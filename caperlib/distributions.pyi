# What editors and type checkers see. At run time, distributions.py loads each family on first use.

from caperlib.core.distribution import SurveyDistribution as SurveyDistribution
from caperlib.core.hidden_state import hidden_state as hidden_state
from caperlib.families.distance.distribution import Distance as Distance
from caperlib.families.double_observer.distribution import DoubleObserver as DoubleObserver
from caperlib.families.dynamic_occupancy.distribution import DynamicOccupancy as DynamicOccupancy
from caperlib.families.false_positive.distribution import FalsePositive as FalsePositive
from caperlib.families.nmixture.distribution import NMixture as NMixture
from caperlib.families.occupancy.distribution import Occupancy as Occupancy
from caperlib.families.open_nmixture.distribution import OpenNMixture as OpenNMixture
from caperlib.families.removal.distribution import Removal as Removal
from caperlib.families.royle_nichols.distribution import RoyleNichols as RoyleNichols
