"""Record `datasets/example`: the standard plan, shortened, at a lower rate.

python datasets/make_example.py FOLDER
"""

import sys

import labkit
from sim_backend import standard_plan, standard_rig

SECONDS = {"local": 12.0, "tune": 30.0, "test": 20.0}

rig = standard_rig().updated({"backend.rate": 100.0, "backend.oversample": 4, "channels.if": None})
plan = standard_plan()
plan = plan.updated({f"runs.{k}.duration": SECONDS[run.role] for k, run in enumerate(plan.runs)})
print(labkit.record(rig, plan, sys.argv[1], fast=True))
