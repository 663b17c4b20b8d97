from .document import check_page_output as check_page_output
from .pages import write_report as write_report
from .reproduction import reproduce as reproduce
