from .apply import apply_plan as apply_plan
from .export import export_actions as export_actions
from .live.loop import run_policy as run_policy
from .live.reports import SlotReport as SlotReport
from .options import ConnectionKeywords as ConnectionKeywords
from .options import ConnectionOptions as ConnectionOptions
from .target import Outcome as Outcome
from .varnish.config import varnish_config as varnish_config
