from cacheplan.studies.paper.generator import generate
from cacheplan.studies.paper.shapes import Shape

PROBLEM = generate(Shape(5, 300, 4000, slots=8, cache=0.12, backhaul=0.06, zipf=0.8))
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
}
