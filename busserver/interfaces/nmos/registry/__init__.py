"""IS-04's Registration API, by which nodes announce their resources and show that they live.

Start at `handlers.py`. `resources.py` has the rules for parents and children.
"""
