"""Open networks with time-outs, speeds, routers, balancers, backups and multipliers.

docs/rule-analysis.md describes the methods. They are imported on use, since ``qna`` and
``fifiqueues`` need only the layout.
"""
