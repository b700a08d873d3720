"""Health: whether each queue and each topic is on time, going by its own usual pace; and alerts when that changes.

Start with `pulses.py`, which learns a pace, and `verdicts.py`, which judges by it. `feeds.py` has a queue's pulses, and
`monitor.py` keeps those of a bus up to date. `handlers.py` shows the verdicts, and `alerts.py` publishes their changes,
by the rules in `changes.py`.
"""
