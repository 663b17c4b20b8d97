from .episode import Episode as Episode
from .kernels import planner_is_compiled as planner_is_compiled
from .planner import Planner as Planner
from .policy import Orders as Orders
from .policy import Policy as Policy
from .policy import checked_pairs as checked_pairs
from .view import NEVER as NEVER
