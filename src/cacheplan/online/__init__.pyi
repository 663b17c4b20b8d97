from .policy import Orders as Orders
from .policy import Policy as Policy
from .policy import checked_pairs as checked_pairs
