"""Which messages a reader wants: by topic, by time and by filter.

Start at `selector.py`. `filters.py` compiles a MongoDB-style filter, from `conditions.py` and
`ordering.py`.
"""
