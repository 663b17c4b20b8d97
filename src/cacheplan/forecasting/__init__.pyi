from .activity import half_lives as half_lives
from .demand import DemandQuery as DemandQuery
from .demand import paying_demand as paying_demand
from .demand import requests_to_pay as requests_to_pay
from .forecaster import Forecaster as Forecaster
from .forecaster import RemainingLifetime as RemainingLifetime
from .forecaster import nothing_held as nothing_held
from .from_logs import run_forecast as run_forecast
