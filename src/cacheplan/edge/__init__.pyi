from .live.loop import run_policy as run_policy
from .live.slot_report import SlotReport as SlotReport
from .outcome import Outcome as Outcome
from .plan.actions import export_actions as export_actions
from .plan.controller import apply_plan as apply_plan
from .varnish.config import varnish_config as varnish_config
