"""What an operator asks for: health, metrics, the list of buses, and dropping a queue or a bus.

Start at `interface.py`.
"""
